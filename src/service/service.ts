// A running proxy: its core and its admin listener, from start to shutdown.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import { createAdmin } from '../admin/admin.js'
import { mergeRows } from '../admin/flight-rows.js'
import { snippetsForFile } from '../admin/snippets.js'
import { Adviser, COLLECT_INTERVAL } from '../advice/adviser.js'
import { urlOf } from '../config/addresses.js'
import { showSettingsInSteps } from '../config/describe.js'
import { messageOf } from '../config/error.js'
import { allRoutes, processSettings, type Settings, withRoutesOf } from '../config/schema.js'
import { listen } from '../server/listen.js'
import { ProxyHeaders } from '../server/proxy-protocol.js'
import { runInSlices } from '../singleflight/steps.js'
import { flushLog, type Log } from '../telemetry/log.js'
import { metric, renderMetrics } from '../telemetry/metrics.js'
import { Monitor } from '../telemetry/monitor.js'
import type { Core } from './core.js'
import { warningsAbout } from './warnings.js'

export class Service {
  url = ''
  adminUrl = ''
  readonly #core: Core
  readonly #log: Log
  readonly #admin: FastifyInstance
  readonly #adminProxyHeaders: ProxyHeaders | undefined
  readonly #adviser: Adviser
  readonly #monitor = new Monitor()
  readonly #initial: Settings
  readonly #reloads = { ok: 0, failed: 0 }
  #current: Settings
  #collector: NodeJS.Timeout | undefined
  #isReady = false
  #reloadFailure: string | undefined
  #reloading = Promise.resolve()
  /** The status page asks for this every second. */
  #shown: Promise<string> | undefined
  #closing: Promise<void> | undefined

  constructor(core: Core, settings: Settings, log: Log, hasFile = false) {
    this.#core = core
    this.#log = log
    this.#adviser = new Adviser(settings, log)
    this.#initial = settings
    this.#current = settings
    this.#admin = createAdmin(
      {
        startedAt: performance.now(),
        metrics: () => this.#metrics(),
        routes: () => allRoutes(this.#current),
        monitor: () => this.#read(),
        adviser: () => this.#collect(),
        settings: () => this.#show(),
        flights: async () => mergeRows(await core.flights()),
        urlOf: () => this.url,
        snippetsFor: (changes) => snippetsForFile(this.#current, hasFile, changes),
        reloadFailure: () => this.#reloadFailure,
        advisedConfig: (includesAll) => this.#collect().then((adviser) => adviser.config(includesAll)),
        forget: (target) => core.forget(target, true),
      },
      () => this.#isReady && core.isServing(),
      settings.adminToken,
    )
    // AWS's network balancer sends the header to the port of its health checks too, and a kubelet beside it sends none.
    this.#adminProxyHeaders = settings.proxyProtocol ? new ProxyHeaders(this.#admin.server, settings) : undefined
  }

  /** Leaves nothing running if it fails. */
  async start(): Promise<void> {
    const { host, adminHost, adminPort, tlsCert } = this.#initial
    try {
      await this.#admin.ready()
      this.adminUrl = urlOf(
        'http',
        adminHost,
        await listen(this.#admin.server, adminHost, adminPort, 'adminHost, adminPort'),
      )
      this.url = urlOf(tlsCert ? 'https' : 'http', host, await this.#core.listen())
    } catch (error) {
      await this.#stop()
      throw error
    }
    this.#isReady = true
    this.#collector = setInterval(() => void Promise.all([this.#collect(), this.#read()]), COLLECT_INTERVAL).unref()
    this.#warnAbout(this.#initial)
    this.#log.info({ url: this.url, adminUrl: this.adminUrl }, 'listening')
  }

  /** If `load` throws or its settings cannot be used, the old ones stay in force and the error is rethrown. */
  reload(load: () => Settings | Promise<Settings>): Promise<void> {
    // Each takes several turns of the event loop, and the last to be asked for must be the one that stays.
    this.#reloading = this.#reloading.catch(() => {}).then(() => this.#reload(load))
    return this.#reloading
  }

  close(): Promise<void> {
    this.#closing ??= this.#shutDown()
    return this.#closing
  }

  async #reload(load: () => Settings | Promise<Settings>): Promise<void> {
    try {
      const settings = await load()
      await nextTurn()
      await this.#collect()
      await this.#core.reload(settings)
      this.#adviser.reload(settings)
      this.#current = settings
      this.#shown = undefined
    } catch (error) {
      this.#reloads.failed++
      this.#reloadFailure = messageOf(error)
      this.#log.error({ cause: this.#reloadFailure }, 'reload failed; the old settings stay in force')
      throw error
    }
    this.#reloads.ok++
    this.#reloadFailure = undefined
    const keys = Object.keys(processSettings) as Array<keyof Settings>
    const changed = keys.filter((key) => JSON.stringify(this.#current[key]) !== JSON.stringify(this.#initial[key]))
    if (changed.length > 0) this.#log.warn({ settings: changed }, 'these settings change only at a restart')
    await nextTurn()
    this.#warnAbout(this.#current)
    this.#log.info('reloaded')
  }

  async #shutDown(): Promise<void> {
    this.#isReady = false
    this.#log.info('draining')
    // The balancer needs time to see /readyz. A client that was told sooner would come back here, on a new connection for
    // each request.
    await sleep(this.#initial.shutdownDelay / 2)
    this.#core.announceShutdown()
    await sleep(this.#initial.shutdownDelay / 2)
    await this.#stop()
    this.#log.info('stopped')
    await flushLog()
  }

  /** The admin listener goes last, so that the drain can be watched. */
  async #stop(): Promise<void> {
    clearInterval(this.#collector)
    await this.#core.drain()
    this.#admin.server.close()
    this.#admin.server.closeAllConnections()
    this.#adminProxyHeaders?.close()
    await this.#admin.close()
  }

  #show(): Promise<string> {
    this.#shown ??= runInSlices(showSettingsInSteps(withRoutesOf(this.#current, this.#initial)))
    return this.#shown
  }

  async #collect(): Promise<Adviser> {
    this.#adviser.add(await this.#core.observations())
    return this.#adviser
  }

  async #read(): Promise<Monitor> {
    this.#monitor.add(await this.#core.readings())
    return this.#monitor
  }

  async #metrics(): Promise<string> {
    const reloads = Object.entries(this.#reloads).map(([result, value]) => ({ labels: { result }, value }))
    const [processes, monitor] = await Promise.all([this.#core.metrics(), this.#read()])
    return renderMetrics([
      ...processes,
      monitor.metrics(),
      [metric('reloads_total', 'Reloads of the settings, by result.', reloads)],
    ])
  }

  #warnAbout(settings: Settings): void {
    for (const warning of warningsAbout(settings)) this.#log.warn(warning)
  }
}
