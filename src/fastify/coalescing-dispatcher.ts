// What @fastify/reply-from gets as its `undici`. It sees each request as that goes upstream, and gives it to a flight.
import { randomUUID } from 'node:crypto'
import { Stream } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import { register } from 'prom-client'
import { Sampler } from '../advice/sampler.js'
import { Inspector } from '../body/inspector.js'
import { MemoryBudget } from '../body/memory.js'
import { spoolFor } from '../body/spool.js'
import { DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import type { Exchange } from '../flight/bypass.js'
import { serve } from '../flight/exchange.js'
import { FlightTable } from '../flight/flight-table.js'
import { Failure, LARGE_BODY } from '../http/failure.js'
import { basePathOf, pathOf } from '../http/path.js'
import type { Request } from '../key/request.js'
import type { Route } from '../route/route.js'
import type { Mount } from '../routing/location.js'
import { routeWithLookups } from '../scope/scope-lookup.js'
import { type Coordination, prepareCoordination } from '../service/coordination.js'
import { warningsAboutProcess, warningsAboutRoute } from '../service/warnings.js'
import { coordinatorMetrics, type Metric, routeMetrics } from '../telemetry/metrics.js'
import { RouteStats } from '../telemetry/stats.js'
import { tracingOf } from '../telemetry/tracing.js'
import { Rates } from '../upstream/permits.js'
import { type Upstream, Upstreams } from '../upstream/upstream.js'
import { dispatcherFor, type Requester } from './dispatcher.js'
import { DispatcherTransport } from './dispatcher-transport.js'
import { type HttpProxyOptions, policyOf, type SingleflightOptions } from './options.js'
import { monitorOf, registrationsIn } from './registrations.js'
import { publishMetrics } from './registry.js'
import { type Forwarding, ReplyClient, type Respond } from './reply-client.js'
import { FORWARDING, type WithForwarding } from './reply-from.js'
import { bytesOf, type GivenBody, headOf } from './upstream-request.js'

interface Timeouts {
  headersTimeout?: number | undefined
  bodyTimeout?: number | undefined
}

interface UpstreamRequest extends Timeouts {
  origin: string | undefined
  method: string
  path: string
  headers: Record<string, unknown> & WithForwarding
  body: GivenBody
}

/** One for the process, so that all registrations' samples can be compared. */
const SALT = randomUUID()
/** One for the process, whose event loop all registrations share. */
const INSPECTOR = new Inspector()

export class CoalescingDispatcher {
  /** reply-from reads these two from its `undici` for each request. */
  readonly headersTimeout: number | undefined
  readonly bodyTimeout: number | undefined
  readonly #upstream: string | undefined
  readonly #mounts: readonly Mount[]
  readonly #route: Route
  readonly #flights: FlightTable
  readonly #ownDispatcher: Requester | undefined
  readonly #unpublish: () => void

  static async start(
    app: FastifyInstance,
    options: HttpProxyOptions,
    settings: Settings,
    own: SingleflightOptions,
  ): Promise<CoalescingDispatcher> {
    const coordination = await prepareCoordination(settings, app.log)
    const dispatcher = new CoalescingDispatcher(app, options, settings, own, coordination)
    await coordination.coordinator?.open()
    return dispatcher
  }

  private constructor(
    app: FastifyInstance,
    options: HttpProxyOptions,
    settings: Settings,
    { name = DEFAULT_ROUTE, registry = register, retries }: SingleflightOptions,
    { processId, coordinator }: Coordination,
  ) {
    const { log } = app
    const { memoryLimit } = settings
    const spool = spoolFor(settings)
    const policy = policyOf(settings, options, name)
    const timeouts = options.undici as Timeouts | undefined
    this.headersTimeout = timeouts?.headersTimeout
    this.bodyTimeout = timeouts?.bodyTimeout
    this.#upstream = options.upstream
    for (const warning of [...warningsAboutProcess(settings), ...warningsAboutRoute(policy)])
      log.warn(`singleflight-proxy: ${warning}`)

    const { dispatcher, isOwn, agent } = dispatcherFor(options)
    const transport = new DispatcherTransport(dispatcher, agent)
    const siblings = registrationsIn(app)
    const upstream = new Upstreams(log, () => transport, new Rates(coordinator, siblings.rateLogs)).configure([
      policy,
    ])[0] as Upstream
    const stats = new RouteStats()
    this.#ownDispatcher = isOwn ? dispatcher : undefined
    const metrics = (): Metric[] => [...routeMetrics([[name, stats]]), ...coordinatorMetrics(coordinator?.health ?? [])]

    siblings.mounts.push({ from: app.prefix, to: options.rewritePrefix || basePathIn(options.upstream) })
    this.#mounts = siblings.mounts
    // Two registrations may differ only in a dispatcher, which cannot be compared. They must not share through Redis.
    const place = JSON.stringify([app.prefix, options.constraints, policy])
    siblings.identities.push(place)
    const identity = [place, siblings.identities.filter((other) => other === place).length]

    const memory = new MemoryBudget(memoryLimit)
    this.#flights = new FlightTable({ processId, memoryLimit, coordinator, siblings: siblings.invalidations })
    const sampler = new Sampler(SALT, this.#flights)
    this.#route = routeWithLookups(policy, {
      upstream,
      stats,
      memory,
      inspector: INSPECTOR,
      spool,
      log,
      accessLog: false,
      processId: undefined,
      identity,
      retriesLoneRequests: retries !== undefined,
      onCookies: this.#flights.neededCookies.onResponse,
      observer: (route, outbound) => (siblings.isWatched ? sampler.watch(route, outbound) : undefined),
      traffic: () => (siblings.isWatched ? sampler.traffic : undefined),
    })
    this.#flights.serve([this.#route])
    siblings.all.push({
      settings,
      route: this.#route,
      table: this.#flights,
      sampler,
      prefix: app.prefix,
      processId,
      coordinator,
      metrics,
    })
    this.#unpublish = publishMetrics(registry, () => [...metrics(), ...monitorOf(siblings).metrics(name)])
  }

  request(upstreamRequest: UpstreamRequest, respond: Respond): void {
    const route = this.#route
    const forwarding = upstreamRequest.headers[FORWARDING]
    const client = new ReplyClient(route, forwarding, respond)
    const request = this.#read(upstreamRequest, forwarding)
    if (request instanceof Failure) return client.fail(request)
    if (client.isClosed) return route.recorder.recordLeft(request, 0)
    if (route.isTooLarge(request.head)) {
      route.recorder.recordRejected(request, LARGE_BODY)
      return client.fail(LARGE_BODY)
    }

    const { body } = upstreamRequest
    const upload = body instanceof Stream ? (body as Exchange['upload']) : undefined
    serve({ route, request, client, upload }, this.#flights)
  }

  /** reply-from calls this under `destroyAgent`, which `close` obeys. */
  destroy(): void {}

  async close(): Promise<void> {
    this.#unpublish()
    await this.#flights.close()
    await this.#ownDispatcher?.destroy()
  }

  #read(
    { method, path, headers, body: given, origin, headersTimeout, bodyTimeout }: UpstreamRequest,
    forwarding: Forwarding | undefined,
  ): Request | Failure {
    const { headers: rules, settings } = this.#route
    const sent = forwarding?.reply?.request
    const body = bytesOf(given)
    const head = headOf({ target: path, headers, body, hasOpenStream: given instanceof Stream }, sent, rules)
    if (head instanceof Failure) return head
    const base = settings.scopePath === undefined ? '' : basePathIn(forwarding?.upstream || this.#upstream)
    // Release 0.2.0 needed the base path spelt out in `scopePath`, and that goes on working.
    const lookupBase = settings.scopePath?.startsWith(`${base}/`) ? '' : base
    const key = `${origin}${lookupBase} ${headersTimeout ?? ''} ${bodyTimeout ?? ''}`
    const dispatch = { origin, headersTimeout, bodyTimeout, lookupBase, key }
    const mounts = this.#mounts
    return {
      method,
      target: path,
      path: pathOf(path),
      head,
      body,
      dispatch,
      clientHost: sent?.host,
      mounts,
      tracing: tracingOf(head),
    }
  }
}

function basePathIn(upstream: string | undefined): string {
  return upstream ? basePathOf(upstream) : ''
}
