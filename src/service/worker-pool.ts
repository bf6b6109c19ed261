// The primary's side of `workers`: it keeps them running, deals connections out to them, and speaks for them all.
//
// node:cluster could deal the connections itself, but it never closes one whose worker dies before taking it.

import cluster from 'node:cluster'
import { randomUUID } from 'node:crypto'
import { createServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import type { IdentifiedRow } from '../admin/flight-rows.js'
import type { Observations } from '../advice/sampler.js'
import { messageOf } from '../config/error.js'
import { type Settings, withRoutesOf } from '../config/schema.js'
import { within } from '../fleet/channel.js'
import { PIPE_FD, PipePort } from '../fleet/pipe-port.js'
import { PrimaryBroker } from '../fleet/primary-backend.js'
import { type ForgetTarget, type Forgotten, sumOf } from '../flight/invalidation.js'
import { listen } from '../server/listen.js'
import type { Log } from '../telemetry/log.js'
import { logMetric, type Metric, metric, retire } from '../telemetry/metrics.js'
import type { Reading } from '../telemetry/monitor.js'
import type { Core } from './core.js'
import { HEARTBEAT_INTERVAL, WorkerHandle } from './worker-handle.js'

/** How long a frozen worker may hold up an admin request, or a drain past its deadline. */
const PATIENCE = 1000
/** What a killed worker counted since its last report is lost. */
const REPORT_INTERVAL = 5000
/** A worker that dies younger than this is replaced only after as long, so that a crash loop stays slow. */
const MIN_LIFETIME = 1000
/** Connections that wait for a worker. It is the backlog that the port asks the kernel for. */
const MAX_WAITING = 65_535

export class WorkerPool implements Core {
  readonly #size: number
  readonly #log: Log
  readonly #salt = randomUUID()
  readonly #broker = new PrimaryBroker()
  readonly #server = createServer({ pauseOnConnect: true }, (socket) => this.#onConnection(socket))
  /** In the order of their turns. */
  readonly #workers = new Set<WorkerHandle>()
  readonly #waiting = new Set<Socket>()
  #settings: Settings
  #state: 'starting' | 'serving' | 'draining' = 'starting'
  #retired: Metric[] = []
  #restarts = 0
  #timers: NodeJS.Timeout[] = []

  constructor(size: number, settings: Settings, log: Log) {
    this.#size = size
    this.#settings = settings
    this.#log = log
  }

  async listen(): Promise<number> {
    cluster.setupPrimary({
      exec: fileURLToPath(new URL('./worker-main.js', import.meta.url)),
      args: [],
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc', 'pipe'],
    })
    await Promise.all(Array.from({ length: this.#size }, () => this.#fork()))
    const port = await listen(this.#server, this.#settings.host, this.#settings.port, 'host, port')
    this.#server.on('error', (error) => this.#log.error({ err: error }, 'could not accept a connection'))
    this.#state = 'serving'
    const heartbeat = (): void => {
      for (const worker of this.#workers) worker.heartbeat()
    }
    this.#timers = [setInterval(() => void this.metrics(), REPORT_INTERVAL), setInterval(heartbeat, HEARTBEAT_INTERVAL)]
    return port
  }

  isServing(): boolean {
    return [...this.#workers].some(({ isResponsive }) => isResponsive)
  }

  async reload(settings: Settings): Promise<void> {
    const previous = this.#settings
    // A replacement worker must listen and coordinate as the others do, so the process settings stay.
    const next = withRoutesOf(settings, previous)
    // At once, for a worker that finishes loading while the others are asked.
    this.#settings = next
    const started = [...this.#workers].filter(({ state }) => state !== 'loading')
    try {
      await Promise.all(started.map(({ control }) => within(PATIENCE, control.call('reload', next))))
    } catch (error) {
      this.#settings = previous
      throw error
    }
  }

  announceShutdown(): void {
    for (const { control } of this.#serving) control.notify('announceShutdown')
  }

  async drain(): Promise<void> {
    this.#state = 'draining'
    for (const timer of this.#timers) clearInterval(timer)
    this.#server.close()
    for (const deadline = performance.now() + PATIENCE; this.#waiting.size > 0 && performance.now() < deadline; )
      await sleep(10)
    for (const socket of this.#waiting) socket.destroy()
    this.#waiting.clear()
    const stop = async (handle: WorkerHandle): Promise<void> => {
      const { worker, control, exited, state } = handle
      if (state === 'serving') {
        await within(this.#settings.shutdownTimeout + PATIENCE, control.call('drain')).catch(() => {})
        if (worker.isConnected()) worker.process.disconnect()
        await within(PATIENCE, exited)
      }
      handle.kill()
      await exited
    }
    await Promise.all([...this.#workers].map(stop))
  }

  async metrics(): Promise<Metric[][]> {
    await this.#askAll((worker) => worker.report())
    const serving = [...this.#workers].filter(({ isResponsive }) => isResponsive).length
    const own = [
      metric('workers', 'Workers that are serving.', [{ labels: {}, value: serving }]),
      metric('worker_restarts_total', 'Workers that died or froze, and were replaced.', [
        { labels: {}, value: this.#restarts },
      ]),
      logMetric(),
    ]
    return [...[...this.#workers].map(({ metrics }) => metrics), this.#retired, own]
  }

  async readings(): Promise<Reading[]> {
    return (await this.#askAll(({ control }) => control.call('readings'))).flat()
  }

  async flights(): Promise<IdentifiedRow[]> {
    return (await this.#askAll(({ control }) => control.call('flights'))).flat()
  }

  async observations(): Promise<Observations[]> {
    return (await this.#askAll(({ control }) => control.call('observations'))).flat()
  }

  async forget(target: ForgetTarget, tellsOthers: boolean): Promise<Forgotten> {
    const { forgotten } = sumOf(await this.#askAll(({ control }) => control.call('forget', target, false)))
    if (!tellsOthers || !this.#settings.redisUrl) return { forgotten }
    // One worker that reaches Redis is enough to tell the other replicas.
    for (const { control } of this.#serving) {
      const result = await within(PATIENCE, control.call('forget', target, true)).catch(() => undefined)
      if (result?.replicasTold) return { forgotten, replicasTold: true }
    }
    return { forgotten, replicasTold: false }
  }

  get #serving(): WorkerHandle[] {
    return [...this.#workers].filter(({ state }) => state === 'serving')
  }

  /** Leaves out the workers that die or do not answer in time. */
  async #askAll<T>(ask: (worker: WorkerHandle) => Promise<T>): Promise<T[]> {
    const answers = await Promise.all(
      this.#serving.map((worker) => within(PATIENCE, ask(worker)).catch(() => undefined)),
    )
    return answers.filter((answer) => answer !== undefined)
  }

  #onConnection(socket: Socket): void {
    if (this.#waiting.size >= MAX_WAITING) return void socket.destroy()
    this.#waiting.add(socket.on('error', () => {}))
    this.#deal()
  }

  /** Workers take turns, and one that has not yet taken its last connection is passed over. */
  #deal(): void {
    for (const socket of this.#waiting) {
      const worker = [...this.#workers].find(({ isFree }) => isFree)
      if (!worker) return
      this.#waiting.delete(socket)
      this.#workers.delete(worker)
      this.#workers.add(worker)
      worker.handOver(socket)
    }
  }

  #fork(): Promise<void> {
    const bornAt = performance.now()
    const handle = new WorkerHandle({
      settings: () => this.#settings,
      salt: this.#salt,
      log: this.#log,
      onFree: () => this.#deal(),
    })
    const { worker } = handle
    // A worker that could not be started has no pipes.
    const pipe = worker.process.stdio?.[PIPE_FD]
    if (pipe) this.#broker.attach(new PipePort(pipe as Socket))
    this.#workers.add(handle)
    // A reload signal to the whole group ends a worker that has not yet run its first line. That is no fault of its own.
    const isHungUp = (): boolean => worker.process.signalCode === 'SIGHUP' && this.#state !== 'draining'
    void handle.ended.then(() => {
      this.#workers.delete(handle)
      this.#retired = retire([this.#retired, handle.metrics])
      if (this.#state !== 'serving' || isHungUp()) return
      const { pid, exitCode: code, signalCode: signal } = worker.process
      if (!handle.isRefused) this.#log.error({ worker: pid, code, signal }, 'a worker died; replacing it')
      void this.#replace(performance.now() - bornAt < MIN_LIFETIME ? MIN_LIFETIME : 0)
    })
    return handle.started.catch((error: unknown) => (isHungUp() ? this.#fork() : Promise.reject(error)))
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
