// What @fastify/reply-from gets as its `undici`. It sees each request as that goes upstream, and gives it to a flight.
import { Stream } from 'node:stream'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { register } from 'prom-client'
import { allRoutes, DEFAULT_ROUTE, type RouteSettings, type Settings } from '../config/schema.js'
import { bypass, type Exchange } from '../flight/bypass.js'
import { FlightTable } from '../flight/flight-table.js'
import { keyBodyAndJoin } from '../flight/keyed-body.js'
import { MemoryBudget } from '../flight/memory.js'
import { Route } from '../flight/route.js'
import { Failure } from '../policy/failure.js'
import { pathOf } from '../policy/path.js'
import type { DispatchOptions, Request } from '../policy/request.js'
import { RequestHead } from '../policy/request-head.js'
import { treatmentOf } from '../policy/treatment.js'
import { warningsAboutProcess, warningsAboutRoute } from '../policy/warnings.js'
import { type Coordination, prepareCoordination } from '../service/coordination.js'
import { RouteStats } from '../telemetry/stats.js'
import { type Upstream, Upstreams } from '../upstream/upstream.js'
import { dispatcherFor, type Requester } from './dispatcher.js'
import { DispatcherTransport } from './dispatcher-transport.js'
import { flatten } from './header-object.js'
import type { HttpProxyOptions, SingleflightOptions } from './options.js'
import { publishMetrics } from './registry.js'
import { ReplyClient, type Respond } from './reply-client.js'
import { replyFor, type WithReply } from './reply-from.js'

interface UpstreamRequest extends DispatchOptions {
  method: string
  path: string
  headers: Record<string, unknown> & WithReply
  body: string | Uint8Array | Stream | null | undefined
}

/** By app, which its server stands for. A write through one registration is seen by reads through the others. */
const registrations = new WeakMap<object, { tables: Set<FlightTable>; identities: string[] }>()

export class CoalescingDispatcher {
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
    const origin = options.upstream ? new URL(options.upstream).origin : 'http://chosen-for-each-request'
    const policy = { ...allRoutes({ ...settings, upstream: [origin] })[0], name } as RouteSettings
    for (const warning of [...warningsAboutProcess(settings), ...warningsAboutRoute(policy)])
      log.warn(`singleflight-proxy: ${warning}`)

    const { dispatcher, isOwn } = dispatcherFor(options)
    const upstream = new Upstreams(log, new DispatcherTransport(dispatcher)).configure([policy])[0] as Upstream
    const stats = new RouteStats()
    this.#ownDispatcher = isOwn ? dispatcher : undefined
    this.#unpublish = publishMetrics(registry, () => ({
      route: { name, stats, upstream: upstream.health },
      links: coordinator?.health ?? [],
    }))

    // Two registrations may differ only in a dispatcher, which cannot be compared. They must not share through Redis.
    const siblings = registrations.get(app.server) ?? { tables: new Set(), identities: [] }
    registrations.set(app.server, siblings)
    const place = JSON.stringify([app.prefix, options.constraints, policy])
    siblings.identities.push(place)
    const identity = [place, siblings.identities.filter((other) => other === place).length]

    const memory = new MemoryBudget(memoryLimit)
    this.#route = new Route(policy, {
      upstream,
      stats,
      memory,
      log,
      accessLog: false,
      processId: undefined,
      identity,
      retriesLoneRequests: retries !== undefined,
    })
    this.#flights = new FlightTable({ processId, memoryLimit, coordinator, siblings: siblings.tables })
    this.#flights.serve([this.#route])
  }

  request(upstreamRequest: UpstreamRequest, respond: Respond): void {
    const route = this.#route
    const reply = replyFor(upstreamRequest.headers)
    const client = new ReplyClient(route, reply, respond)
    const request = this.#read(upstreamRequest, reply?.request)
    if (request instanceof Failure) return client.fail(request)
    if (client.isClosed) return route.recordLeft(request, 0)

    const { body } = upstreamRequest
    const upload = body instanceof Stream ? (body as Exchange['upload']) : undefined
    const treatment = treatmentOf(request, route.settings)
    if (treatment === 'coalesce') this.#flights.joinOrLead(route, request, client)
    else if (treatment === 'key-body') keyBodyAndJoin({ route, request, client, upload }, this.#flights)
    else bypass({ route, request, client, upload }, this.#flights, treatment === 'write')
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
    sent: FastifyRequest | undefined,
  ): Request | Failure {
    const hasOpenStream = given instanceof Stream
    const body = hasOpenStream || !given?.length ? undefined : Buffer.from(given)
    // Fastify drops the body of a GET, and leaves its length.
    if (!hasOpenStream && (body || 'content-length' in headers)) headers['content-length'] = body?.length
    const peer = { address: sent?.ip ?? '', protocol: 'http', isTrusted: true } as const
    const rawHeaders = flatten(headers)
    const host = String(headers.host ?? headers.Host ?? '')
    const head = RequestHead.parse(
      { rawHeaders, host, target: path, httpVersion: '1.1', hasOpenStream, peer },
      this.#route.headers,
    )
    if (head instanceof Failure) return head
    const dispatch = { origin, headersTimeout, bodyTimeout }
    return { method, target: path, path: pathOf(path), head, body, dispatch, clientHost: sent?.host }
  }
}
