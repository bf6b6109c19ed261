// One worker, as the primary sees it.
import cluster, { type Worker } from 'node:cluster'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { messageOf, SetupError } from '../config/error.js'
import type { Settings } from '../config/schema.js'
import { Channel, type Port, within } from '../fleet/channel.js'
import { mapInSteps, runInSlices } from '../singleflight/steps.js'
import { type Log, writeLines } from '../telemetry/log.js'
import type { Metric } from '../telemetry/metrics.js'
import type { PrimaryControl, WorkerControl } from './worker.js'

/** Heartbeats are counted rather than timed, so that a primary which was itself suspended takes no worker for frozen. */
export const HEARTBEAT_INTERVAL = 1000
const BEATS_UNTIL_UNREADY = 3
const BEATS_UNTIL_KILLED = 10
const MAX_LINE = 2 ** 20
const LAST_LINES_WAIT = 200

export interface WorkerOptions {
  /** Asked for when the worker is ready for them, since a reload may come first. */
  settings: () => Settings
  salt: string
  log: Log
  /** It can take another connection. */
  onFree: () => void
}

export class WorkerHandle {
  readonly worker: Worker = cluster.fork()
  /** A process that the system refuses, as at a limit on processes or files, gives an error and never an exit. */
  readonly isRefused = this.worker.process.pid === undefined
  readonly control: Channel<WorkerControl>
  /** Rejects with a `SetupError` if it never comes to serve. */
  readonly started: Promise<void>
  /** Its process is gone, or could not be made. It gives what to say if that came before it served. */
  readonly ended: Promise<string>
  /** Its last lines have been written too. */
  readonly exited: Promise<unknown>
  state: 'loading' | 'starting' | 'serving' = 'loading'
  /** Its last report, which stands in for it while it is slow and after it has died. */
  metrics: Metric[] = []
  readonly #log: Log
  readonly #onFree: () => void
  #reporting: Promise<void> | undefined
  #missedBeats = 0
  /** The connection that is on its way to it. */
  #handedOver: Socket | undefined

  constructor({ settings, salt, log, onFree }: WorkerOptions) {
    const { worker } = this
    this.#log = log
    this.#onFree = onFree
    let onHello = (): void => {}
    const primary: PrimaryControl = { hello: () => onHello(), accepted: () => this.#endHandOver() }
    this.control = new Channel<WorkerControl>(worker as Port, primary)
    worker.on('error', (error) => log.debug({ cause: messageOf(error) }, 'could not reach a worker'))
    const forwarded = Promise.all([forwardLines(worker.process.stdout, 1), forwardLines(worker.process.stderr, 2)])
    this.ended = new Promise((resolve) =>
      this.isRefused
        ? worker.once('error', ({ message }) => resolve(`A worker could not start: ${message}`))
        : worker.once('exit', () => resolve('A worker stopped while it was starting.')),
    )
    this.exited = this.ended.then(() => {
      this.#handedOver?.destroy()
      return within(LAST_LINES_WAIT, forwarded)
    })
    this.started = new Promise((resolve, reject) => {
      void this.ended.then((message) => reject(new SetupError(message)))
      onHello = () => {
        this.state = 'starting'
        this.control.call('start', settings(), salt).then(
          () => {
            this.state = 'serving'
            resolve()
            onFree()
          },
          (error: unknown) => {
            reject(new SetupError(messageOf(error)))
            this.kill()
          },
        )
      }
    })
  }

  get isResponsive(): boolean {
    return this.state === 'serving' && this.#missedBeats <= BEATS_UNTIL_UNREADY && this.worker.isConnected()
  }

  get isFree(): boolean {
    return this.isResponsive && !this.#handedOver
  }

  /** The primary keeps its own end until the worker has the connection, so that it can be closed if the worker dies. */
  handOver(socket: Socket): void {
    this.#handedOver = socket
    this.worker.send('connection', socket, { keepOpen: true }, () => {})
  }

  /** One at a time, so that nothing piles up before a frozen worker. */
  report(): Promise<void> {
    this.#reporting ??= this.control.call('metrics').then(async (texts) => {
      this.metrics = await runInSlices(mapInSteps(texts, (text) => JSON.parse(text) as Metric))
      this.#reporting = undefined
    })
    return this.#reporting
  }

  heartbeat(): void {
    if (this.state !== 'serving') return
    if (++this.#missedBeats > BEATS_UNTIL_KILLED) {
      this.#log.error({ worker: this.worker.process.pid }, 'a worker is frozen; ending it')
      return this.kill()
    }
    if (this.#missedBeats > 1) return
    const earlier = this.#handedOver
    const onAnswer = (): void => {
      this.#missedBeats = 0
      // Messages keep their order, so that connection was lost: the worker had no file descriptor for it.
      if (earlier && earlier === this.#handedOver) this.#endHandOver()
      else this.#onFree()
    }
    this.control.call('ping').then(onAnswer, () => {})
  }

  kill(): void {
    if (!this.isRefused) this.worker.process.kill('SIGKILL')
  }

  #endHandOver(): void {
    this.#handedOver?.destroy()
    this.#handedOver = undefined
    this.#onFree()
  }
}

/** Only the primary writes to the real streams. So lines never interleave, and a stalled reader blocks no worker. */
async function forwardLines(source: Readable | null, fd: 1 | 2): Promise<void> {
  if (!source) return
  let rest = ''
  source.setEncoding('utf8').on('data', (text: string) => {
    const end = text.lastIndexOf('\n') + 1
    if (end > 0) writeLines(fd, rest + text.slice(0, end))
    rest = ((end > 0 ? '' : rest) + text.slice(end)).slice(0, MAX_LINE)
  })
  await once(source, 'close').catch(() => {})
  if (rest) writeLines(fd, `${rest}\n`)
}
