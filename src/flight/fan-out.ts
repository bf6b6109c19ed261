// Answers a flight's waiters in slices, so that between them the process reads sockets and starts fetches.
// Even a lone waiter is answered at the end of the turn: writes that follow each other cost less than scattered ones.

export interface Recipient {
  readonly isSettled: boolean
  /** Answering it has thrown. */
  reject(error: unknown): void
}

type Delivery = (waiter: Recipient) => void

interface Job {
  waiters: readonly Recipient[]
  next: number
  serve: Delivery
  onDone: (() => void) | undefined
  /** What was put off until all waiters have their bytes. */
  cleanups: Array<() => void>
}

/** Waiters answered in one turn of the event loop. With 64 throughout, the hot benchmark runs at 0.9 of its speed. */
const SLICE = 256
/**
 * Were a whole crowd answered in one turn, it would ask again in step, and the process would stand idle during each
 * fetch. So the first few slices are small, and the next fetch runs while the rest are served. The crowd benchmark runs
 * at 1.1 times the speed with it.
 */
const [EARLY_SLICE, EARLY_WAITERS] = [64, 192]
/** With fewer waiters, putting cleanups off would gain little and delay those clients' next requests. */
const CROWD = 1024
/** Bounds how long a connection waits for its cleanup: only the last so many waiters put theirs off. */
const MAX_CLEANUPS = 8192

export class FanOut {
  /** Jobs take turns, so a large one does not hold up a small one. */
  readonly #jobs: Job[] = []
  #serving: Job | undefined

  /** A waiter that has left by its turn is passed over. */
  run<Each extends Recipient>(waiters: readonly Each[], serve: (waiter: Each) => void, onDone?: () => void): void {
    if (this.#jobs.push({ waiters, next: 0, serve: serve as Delivery, onDone, cleanups: [] }) === 1)
      setImmediate(this.#turn)
  }

  /** Does work that no client waits for: after this slice, or after the whole crowd that is being answered. */
  whenConvenient(cleanup: () => void): void {
    if (this.#serving) this.#serving.cleanups.push(cleanup)
    else process.nextTick(cleanup)
  }

  readonly #turn = (): void => {
    let room = (this.#jobs[0]?.next ?? 0) < EARLY_WAITERS ? EARLY_SLICE : SLICE
    // The job stays in the list while it runs, so that `run` knows that a turn is under way.
    for (let job = this.#jobs[0]; job && room > 0; job = this.#jobs[0]) {
      this.#serving = job
      for (; room > 0 && job.next < job.waiters.length; room--)
        serveAlone(job.waiters[job.next++] as Recipient, job.serve)
      this.#serving = undefined
      const putsOff = job.waiters.length > CROWD && job.waiters.length - job.next < MAX_CLEANUPS
      while (job.cleanups.length > 0 && (!putsOff || room-- > 0)) job.cleanups.pop()?.()
      if (job.next < job.waiters.length || job.cleanups.length > 0) this.#jobs.push(job)
      else job.onDone?.()
      this.#jobs.shift()
    }
    if (this.#jobs.length > 0) setImmediate(this.#turn)
  }
}

function serveAlone(waiter: Recipient, serve: Delivery): void {
  try {
    if (!waiter.isSettled) serve(waiter)
  } catch (error) {
    waiter.reject(error)
  }
}
