// Asks one server for `healthPath`, on a connection of its own. No flight, queue, breaker or counter hears of it.
import { setTimeout as sleep } from 'node:timers/promises'
import { setBy } from '../config/header-maps.js'
import type { RouteSettings } from '../config/schema.js'
import type { Log } from '../telemetry/log.js'
import { UpstreamConnection } from './connection.js'
import type { Connector } from './connector.js'
import { failureOf, TIMEOUT } from './failures.js'
import type { ServerState } from './server-state.js'

const FAILED_CHECKS = 2

/** All that a check depends on, so that routes which agree in it can share one. */
export interface CheckPlan {
  path: string
  interval: number
  timeout: number
  headers: string[]
}

/** The origin may want the route's API key on every path, and may refuse a Host that it does not know. */
export function checkPlanOf(route: RouteSettings): CheckPlan | undefined {
  const { healthPath: path, healthInterval: interval, timeout, requestHeaders, preserveHost, hostname } = route
  if (!path) return undefined
  const host = requestHeaders?.host ?? (preserveHost && hostname && !hostname.startsWith('*') ? hostname : null)
  return { path, interval, timeout: Math.min(interval, timeout), headers: setBy({ ...requestHeaders, host }).flat() }
}

export class HealthCheck {
  /** Only a check clears it: a server that is shutting down fails its checks, and still answers well. */
  fault: string | undefined
  checkedAt = 0
  readonly #server: string
  readonly #plan: CheckPlan
  readonly #connector: Connector
  readonly #state: ServerState
  readonly #log: Log
  readonly #stop = new AbortController()
  #isRunning = false
  #failures = 0
  #connection: UpstreamConnection | undefined

  constructor(server: string, plan: CheckPlan, connector: Connector, state: ServerState, log: Log) {
    this.#server = server
    this.#plan = plan
    this.#connector = connector
    this.#state = state
    this.#log = log
  }

  /** Those that do not run yet begin at even steps through their interval, so that they never come all at once. */
  static startAll(checks: Iterable<HealthCheck>): void {
    const fresh = [...checks].filter((check) => !check.#isRunning)
    for (const [i, check] of fresh.entries()) void check.#run((i / fresh.length) * check.#plan.interval)
  }

  /** A reload that changes the way of checking, as by a new key, has not made a sick server well. */
  takeOverFrom(earlier: HealthCheck | undefined): void {
    if (this.#isRunning || !earlier || earlier.#failures <= this.#failures) return
    this.#failures = earlier.#failures
    this.fault = earlier.fault
    this.checkedAt = earlier.checkedAt
  }

  close(): void {
    this.#stop.abort()
    this.#connection?.destroy()
  }

  /** Checks, one at a time, until it is closed. */
  async #run(delay: number): Promise<void> {
    const { signal } = this.#stop
    const pause = (time: number): Promise<void> => sleep(time, undefined, { signal, ref: false }).catch(() => {})
    this.#isRunning = true
    if (delay > 0) await pause(delay)
    while (!signal.aborted) await Promise.all([pause(this.#plan.interval), this.#ask()])
  }

  async #ask(): Promise<void> {
    const { path, headers, timeout } = this.#plan
    const { server, connect } = this.#connector
    const connection = new UpstreamConnection(server.origin, connect, performance.now(), () => {})
    let isLate = false
    const giveUp = (): void => {
      isLate = true
      connection.destroy()
    }
    // One more turn of the loop sees an answer that came while this process was busy.
    const timer = setTimeout(setImmediate, timeout, giveUp)
    this.#connection = connection
    connection.awaitsHead = true
    try {
      const { statusCode, body } = await connection.client.request({ method: 'GET', path, headers, reset: true })
      // The status decides. A short body is read so that the origin sees an orderly close.
      await body.dump().catch(() => {})
      this.#note(statusCode < 400 ? undefined : `The origin answered ${statusCode}.`)
    } catch (error) {
      const failure = isLate ? TIMEOUT : failureOf(connection.tlsFault ?? (error as Error), false)
      // The proxy's own lack of descriptors says nothing of the server.
      if (!failure.isRejection) this.#note(failure.detail)
    } finally {
      clearTimeout(timer)
      connection.destroy()
    }
  }

  #note(cause: string | undefined): void {
    if (this.#stop.signal.aborted) return
    const upstream = this.#server
    this.checkedAt = performance.now()
    if (cause === undefined) {
      if (this.fault) this.#log.info({ upstream }, 'a member passes its health check again')
      this.#failures = 0
      this.fault = this.#state.fault = undefined
    } else if (++this.#failures >= FAILED_CHECKS) {
      if (!this.fault) this.#log.warn({ upstream, cause }, 'a member fails its health check')
      this.fault = `Its health check fails. ${cause}`
    }
  }
}
