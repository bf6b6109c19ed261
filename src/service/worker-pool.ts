// The primary's side of `workers`: it keeps them running, coordinates them, and speaks for them all.
import cluster, { type Worker } from 'node:cluster'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import type { IdentifiedRow } from '../admin/flight-rows.js'
import type { Finding } from '../advice/sampler.js'
import { messageOf, SetupError } from '../config/error.js'
import { processSettings, type Settings } from '../config/schema.js'
import { Channel, type Port } from '../fleet/channel.js'
import { PrimaryBroker } from '../fleet/primary-backend.js'
import { within } from '../fleet/within.js'
import type { ForgetTarget } from '../flight/flight-table.js'
import type { Log } from '../telemetry/log.js'
import { type Metric, metric, retire } from '../telemetry/metrics.js'
import type { Core } from './core.js'
import type { PrimaryControl, WorkerControl } from './worker.js'

interface WorkerHandle {
  worker: Worker
  control: Channel<WorkerControl>
  exited: Promise<unknown>
  state: 'loading' | 'starting' | 'serving'
  /** Its last report, which stands in for it while it is slow and after it has died. */
  metrics: Metric[]
  /** A report is asked for once at a time, so that nothing piles up before a frozen worker. */
  reporting: Promise<void> | undefined
}

/** How long a frozen worker may hold up an admin request, or a drain past its deadline. */
const PATIENCE = 1000
/** What a killed worker counted since its last report is lost. */
const REPORT_INTERVAL = 5000
/** A worker that dies younger than this is replaced only after as long, so that a crash loop stays slow. */
const MIN_LIFETIME = 1000

export class WorkerPool implements Core {
  readonly #size: number
  readonly #log: Log
  readonly #broker = new PrimaryBroker()
  readonly #workers = new Set<WorkerHandle>()
  #settings: Settings
  #state: 'starting' | 'serving' | 'draining' = 'starting'
  #retired: Metric[] = []
  #restarts = 0
  #reporter: NodeJS.Timeout | undefined

  constructor(size: number, settings: Settings, log: Log) {
    this.#size = size
    this.#settings = settings
    this.#log = log
  }

  async listen(): Promise<number> {
    cluster.setupPrimary({
      exec: fileURLToPath(new URL('./worker.js', import.meta.url)),
      args: [],
      serialization: 'advanced',
    })
    const [port] = await Promise.all(Array.from({ length: this.#size }, () => this.#fork()))
    this.#state = 'serving'
    this.#reporter = setInterval(() => void this.metrics(), REPORT_INTERVAL).unref()
    return port as number
  }

  isServing(): boolean {
    return this.#serving.length > 0
  }

  async reload(settings: Settings): Promise<void> {
    // A replacement worker must listen and coordinate as the others do, so the process settings stay.
    const next = withRoutesOf(settings, this.#settings)
    const started = [...this.#workers].filter(({ state }) => state !== 'loading')
    await Promise.all(started.map(({ control }) => within(PATIENCE, control.call('reload', next))))
    this.#settings = next
  }

  async drain(): Promise<void> {
    this.#state = 'draining'
    clearInterval(this.#reporter)
    const stop = async ({ worker, control, exited, state }: WorkerHandle): Promise<void> => {
      if (state === 'serving') {
        await within(this.#settings.shutdownTimeout + PATIENCE, control.call('drain')).catch(() => {})
        if (worker.isConnected()) worker.process.disconnect()
        await within(PATIENCE, exited)
      }
      worker.process.kill('SIGKILL')
      await exited
    }
    await Promise.all([...this.#workers].map(stop))
  }

  async metrics(): Promise<Metric[][]> {
    await this.#askAll((handle) => {
      handle.reporting ??= handle.control.call('metrics').then(([metrics = []]) => {
        handle.metrics = metrics
        handle.reporting = undefined
      })
      return handle.reporting
    })
    const own = [
      metric('workers', 'Workers that are serving.', [{ labels: {}, value: this.#serving.length }]),
      metric('worker_restarts_total', 'Workers that died and were replaced.', [{ labels: {}, value: this.#restarts }]),
    ]
    return [...[...this.#workers].map((handle) => handle.metrics), this.#retired, own]
  }

  async flights(): Promise<IdentifiedRow[]> {
    return (await this.#askAll(({ control }) => control.call('flights'))).flat()
  }

  async findings(): Promise<Finding[]> {
    return (await this.#askAll(({ control }) => control.call('findings'))).flat()
  }

  async forget(target: ForgetTarget, tellsOthers: boolean): Promise<number> {
    const counts = await this.#askAll(({ control }) => control.call('forget', target, false))
    // One worker that answers is enough to tell the other replicas.
    if (tellsOthers && this.#settings.redisUrl) {
      for (const { control } of this.#serving) {
        if ((await within(PATIENCE, control.call('forget', target, true)).catch(() => undefined)) !== undefined) break
      }
    }
    return counts.reduce((sum, count) => sum + count, 0)
  }

  get #serving(): WorkerHandle[] {
    return [...this.#workers].filter(({ state }) => state === 'serving')
  }

  /** Leaves out the workers that die or do not answer in time. */
  async #askAll<T>(ask: (handle: WorkerHandle) => Promise<T>): Promise<T[]> {
    const answers = await Promise.all(
      this.#serving.map((handle) => within(PATIENCE, ask(handle)).catch(() => undefined)),
    )
    return answers.filter((answer) => answer !== undefined)
  }

  #fork(): Promise<number> {
    const bornAt = performance.now()
    const worker = cluster.fork()
    worker.on('error', (error) => this.#log.debug({ cause: messageOf(error) }, 'could not reach a worker'))
    this.#broker.attach(worker as Port)
    return new Promise((resolve, reject) => {
      const primary: PrimaryControl = {
        hello: () => {
          handle.state = 'starting'
          handle.control.call('start', this.#settings).then(
            (port) => {
              handle.state = 'serving'
              resolve(port)
            },
            (error: unknown) => {
              reject(new SetupError(messageOf(error)))
              worker.process.kill('SIGKILL')
            },
          )
        },
      }
      const exited = new Promise((done) => worker.once('exit', done))
      const control = new Channel<WorkerControl>(worker as Port, 'control', primary)
      const handle: WorkerHandle = { worker, control, exited, state: 'loading', metrics: [], reporting: undefined }
      this.#workers.add(handle)
      worker.once('exit', (code, signal) => {
        reject(new SetupError('A worker stopped while it was starting.'))
        this.#workers.delete(handle)
        this.#retired = retire([this.#retired, handle.metrics])
        if (this.#state !== 'serving') return
        this.#log.error({ worker: worker.process.pid, code, signal }, 'a worker died; replacing it')
        void this.#replace(performance.now() - bornAt < MIN_LIFETIME ? MIN_LIFETIME : 0)
      })
    })
  }

  async #replace(delay: number): Promise<void> {
    this.#restarts++
    await sleep(delay)
    if (this.#state !== 'serving') return
    await this.#fork().catch((error: unknown) =>
      this.#log.error({ cause: messageOf(error) }, 'a new worker could not start'),
    )
  }
}

function withRoutesOf(source: Settings, base: Settings): Settings {
  const kept = Object.keys(processSettings).map((key) => [key, base[key as keyof Settings]])
  return { ...source, ...Object.fromEntries(kept) }
}
