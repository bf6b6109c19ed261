// The one place that looks into bodies, for `verify`, the protocols and advice. It decodes them, and runs the work on them
// in slices between which the process serves others.
//
// Invariants:
// - What it decodes and copies is on the account while it is kept. The bytes that it is given stay on the caller's.
// - A job ends within MAX_INSPECTION_TIME of being asked for. Whoever is told BUSY does the safe thing.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type Decoded, decode, type Encoded, sizeOf, windowOf } from '../http/content-coding.js'
import { STEP } from '../http/steps.js'
import { runInSlices, runNow, type Steps } from '../singleflight/steps.js'
import type { MemoryAccount } from './memory.js'

export interface Job<Result> {
  bodies: readonly Encoded[]
  /** How much of each body is decoded. */
  limit: number
  /** How many times a body's size `work` takes for copies of its own. */
  copies?: number
  /** A body is undefined where it cannot be decoded. */
  work(bodies: Array<Decoded | undefined>): Steps<Result>
}

/** There was no time or no memory for the job. */
export const BUSY = Symbol('busy')
export const MAX_INSPECTION_TIME = 5000
const MAX_RUNNING = 2
const MAX_QUEUED = 1000

export class Inspector {
  /** Each starts its job, in order of arrival. */
  readonly #queue = new Set<() => void>()
  #running = 0

  async run<Result>(job: Job<Result>, account: MemoryAccount): Promise<Result | typeof BUSY> {
    // One step's work need not queue.
    if (job.bodies.every(({ coding, chunks }) => coding === '' && sizeOf(chunks) <= STEP))
      return runNow(job.work(job.bodies.map(joined)))
    const deadline = performance.now() + MAX_INSPECTION_TIME
    if (!(await this.#takeTurn())) return BUSY
    let charged = 0
    const charge = (bytes: number): void => {
      charged += bytes
      account.charge(bytes)
    }
    try {
      const bodies: Array<Decoded | undefined> = []
      for (const body of job.bodies) {
        const plain = await decodeWithin(body, job.limit, account, charge)
        if (plain === BUSY) return BUSY
        if (plain) charge(sizeOf(plain.chunks) * (Number(plain.chunks.length > 1) + (job.copies ?? 0)))
        bodies.push(plain && joined(plain))
      }
      await nextTurn()
      return await runInSlices(until(deadline, job.work(bodies)))
    } finally {
      account.charge(-charged)
      const [next] = this.#queue
      if (next) next()
      else this.#running--
    }
  }

  /** False where the queue is full, or the wait is too long. */
  #takeTurn(): boolean | Promise<boolean> {
    if (this.#running < MAX_RUNNING) return ++this.#running > 0
    if (this.#queue.size >= MAX_QUEUED) return false
    return new Promise((resolve) => {
      const leave = (hasTurn = true): void => {
        clearTimeout(timer)
        this.#queue.delete(leave)
        resolve(hasTurn)
      }
      const timer = setTimeout(leave, MAX_INSPECTION_TIME, false)
      this.#queue.add(leave)
    })
  }
}

/** The window is charged, but cannot stop its own decoder: under a small `memoryLimit` no brotli could ever be read. */
async function decodeWithin(
  body: Encoded,
  limit: number,
  { memory }: MemoryAccount,
  charge: (bytes: number) => void,
): Promise<Omit<Encoded, 'coding'> | undefined | typeof BUSY> {
  const window = windowOf(body)
  let [hasRoom, size] = [window === 0 || memory.allows(sizeOf(body.chunks)), 0]
  if (!hasRoom) return BUSY
  charge(window)
  const plain = await decode(body, limit, (bytes) => {
    charge(bytes)
    size += bytes
    hasRoom = memory.free + window > 0 || memory.allows(size)
    return hasRoom
  })
  charge(-window)
  return hasRoom ? plain : BUSY
}

function joined({ chunks, isWhole }: Omit<Encoded, 'coding'>): Decoded {
  return { chunks, isWhole, bytes: chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks) }
}

function* until<Result>(deadline: number, steps: Steps<Result>): Steps<Result | typeof BUSY> {
  do {
    const step = steps.next()
    if (step.done) return step.value
    yield
  } while (performance.now() < deadline)
  return BUSY
}
