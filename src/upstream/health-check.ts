// Asks one member for `healthPath`, on a connection of its own. No flight, queue, breaker or counter hears of it.
import { setTimeout as sleep } from 'node:timers/promises'
import { setBy } from '../config/header-maps.js'
import type { RouteSettings } from '../config/schema.js'
import { UpstreamConnection } from './connection.js'
import type { Connector } from './connector.js'
import { failureOf, TIMEOUT } from './failures.js'

/** All that a check depends on, so that routes which agree in it can share one. */
export interface CheckPlan {
  path: string
  interval: number
  timeout: number
  headers: string[]
}

/** The origin may want the route's API key on every path. */
export function checkPlanOf({
  healthPath: path,
  healthInterval: interval,
  timeout,
  requestHeaders,
}: RouteSettings): CheckPlan | undefined {
  return path
    ? { path, interval, timeout: Math.min(interval, timeout), headers: setBy(requestHeaders).flat() }
    : undefined
}

export class HealthCheck {
  readonly #plan: CheckPlan
  readonly #connector: Connector
  readonly #stop = new AbortController()
  #connection: UpstreamConnection | undefined

  constructor(plan: CheckPlan, connector: Connector) {
    this.#plan = plan
    this.#connector = connector
  }

  /** Checks, one at a time, until it is closed. `onResult` gets what was wrong, if anything. */
  async run(onResult: (fault: string | undefined) => void): Promise<void> {
    const { signal } = this.#stop
    while (!signal.aborted) {
      const pause = sleep(this.#plan.interval, undefined, { signal, ref: false }).catch(() => {})
      const fault = await this.#ask()
      if (!signal.aborted) onResult(fault)
      await pause
    }
  }

  close(): void {
    this.#stop.abort()
    this.#connection?.destroy()
  }

  async #ask(): Promise<string | undefined> {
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
      return statusCode < 400 ? undefined : `The origin answered ${statusCode}.`
    } catch (error) {
      return (isLate ? TIMEOUT : failureOf(connection.tlsFault ?? (error as Error), false)).detail
    } finally {
      clearTimeout(timer)
      connection.destroy()
    }
  }
}
