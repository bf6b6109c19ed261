// The pages that the admin port and the plugin's `admin` have in common.

import { STATUS_CODES } from 'node:http'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { Adviser } from '../advice/adviser.js'
import type { RouteSettings } from '../config/schema.js'
import { version } from '../config/version.js'
import type { ForgetTarget, Forgotten } from '../flight/invalidation.js'
import { pathOf, resourceOf } from '../http/path.js'
import { MAX_TAG_BYTES } from '../http/tags.js'
import { METRICS_TYPE } from '../telemetry/metrics.js'
import type { Monitor } from '../telemetry/monitor.js'
import type { FlightRow } from './flight-rows.js'
import { buildPage, type Page } from './page.js'
import { type Status, type StatusParts, statusOf } from './status.js'

/** What the pages show and do, for one process, for all workers, or for an app's registrations. */
export interface PagesBackend extends Pick<StatusParts, 'urlOf' | 'snippetsFor' | 'reloadFailure'> {
  /** On the clock of `performance.now`. */
  readonly startedAt: number
  metrics(): Promise<string>
  routes(): readonly RouteSettings[]
  /** These two give it with the latest from every process. */
  monitor(): Promise<Monitor>
  adviser(): Promise<Adviser>
  /** As YAML, with secrets masked. */
  settings(): string | Promise<string>
  flights(): Promise<FlightRow[]>
  advisedConfig(includesAll: boolean): Promise<string>
  forget(target: ForgetTarget): Promise<Forgotten>
}

export interface About {
  version: string
  /** In milliseconds since 1970. */
  startedAt: number
  uptimeSeconds: number
  settings: string
  hasAdvisedConfig: boolean
}

const MAX_ENDPOINTS = 100

let page: Page | undefined

/** Whoever calls this adds the guard. */
export function addPages(app: FastifyInstance, backend: PagesBackend): void {
  // `curl -d` calls its JSON a form. The guard, not the content type, keeps other sites out.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'string', bodyLimit: 64 * 1024 }, app.getDefaultJsonParser('error', 'error'))
  app.addHook('onRequest', async (_request, reply) => {
    reply.headers({
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
      'referrer-policy': 'same-origin',
    })
  })

  app.get('/metrics', async (_request, reply) => reply.type(METRICS_TYPE).send(await backend.metrics()))
  app.get('/', (_request, reply) => sendPage(reply))
  app.get('/about', () => aboutOf(backend))
  app.get<{ Querystring: { flip?: string | string[] } }>('/status', async ({ query }): Promise<About & Status> => {
    const [monitor, adviser, flights] = await Promise.all([backend.monitor(), backend.adviser(), backend.flights()])
    // With hundreds of routes each of these takes some milliseconds, so other requests get turns in between.
    const endpoints = await nextTurn().then(() => adviser.endpoints())
    const report = await nextTurn().then(() => adviser.report())
    const [about] = await Promise.all([aboutOf(backend), nextTurn()])
    const [routes, flipped] = [backend.routes(), String(query.flip).split(',')]
    return { ...about, ...statusOf({ ...backend, monitor, flights, routes, endpoints, report, flipped }) }
  })
  app.get('/routes', async () => {
    const states = (await backend.monitor()).routes()
    const routes = backend.routes().map(({ name, coalesce, upstream, breakerFailures }) => {
      const untried = upstream.map((address) => ({ address, isUp: true }))
      const { state = 'unknown', problem = null, members = untried } = states.get(name)?.health ?? {}
      const hasBreaker = breakerFailures !== undefined
      return { name, coalesce, members: upstream.length, hasBreaker, health: state, problem, upstreams: members }
    })
    return { routes }
  })
  app.get('/flights', async () => ({ flights: await backend.flights() }))
  app.get('/endpoints', async () => ({ endpoints: (await backend.adviser()).endpoints().slice(0, MAX_ENDPOINTS) }))
  app.get('/advice', async () => (await backend.adviser()).report())
  app.get<{ Querystring: { all?: string } }>('/advice.yaml', async ({ query }, reply) =>
    reply
      .type('application/yaml; charset=utf-8')
      .send(await backend.advisedConfig(query.all !== undefined && query.all !== 'false')),
  )
  app.post('/forget', async (request, reply) => {
    const target = forgetTargetIn(request.body)
    if (typeof target === 'string') return problem(reply, 400, target)
    return backend.forget(target)
  })
}

async function aboutOf({ startedAt, settings }: PagesBackend): Promise<About> {
  return {
    version: version(),
    startedAt: Math.round(performance.timeOrigin + startedAt),
    uptimeSeconds: Math.floor((performance.now() - startedAt) / 1000),
    settings: await settings(),
    hasAdvisedConfig: true,
  }
}

export function sendPage(reply: FastifyReply): FastifyReply {
  page ??= buildPage()
  return reply.type('text/html; charset=utf-8').header('content-security-policy', page.policy).send(page.html)
}

export function problem(reply: FastifyReply, status: number, detail: string): FastifyReply {
  return reply.code(status).type('application/problem+json').send({ title: STATUS_CODES[status], status, detail })
}

/** A text says what is wrong with it. */
function forgetTargetIn(body: unknown): ForgetTarget | string {
  const { stale = false, ...named } = (body ?? {}) as Record<string, unknown>
  const [[key, value] = [], ...others] = Object.entries(named)
  const isPath = (key === 'path' || key === 'prefix') && typeof value === 'string' && value.startsWith('/')
  const tags = key === 'tag' ? [value].flat() : []
  const areTags =
    tags.length > 0 &&
    tags.every((tag) => typeof tag === 'string' && tag !== '') &&
    tags.join('').length <= MAX_TAG_BYTES
  const isValid = others.length === 0 && typeof stale === 'boolean'
  // Headers and requests have a text's UTF-8 bytes.
  if (isValid && areTags) return { tags: tags.map((tag) => Buffer.from(tag as string).toString('latin1')), stale }
  if (!isValid || !isPath)
    return 'Send {"path": "/..."}, {"prefix": "/..."} or {"tag": "..."}, and "stale": true if you like. The tag may be a list, of up to 16 KiB in all.'
  const given = pathOf(value)
  const path = given.replace(/\/\*{1,2}$/, '/')
  if (/\*|\/(:\w+|\{\w+\})(\/|$)/.test(path))
    return 'Patterns are not matched. Send {"prefix": "/wiki"} for all below /wiki, or percent-encode a *, : or { that is part of the path.'
  const resource = resourceOf(Buffer.from(path).toString('latin1'))
  return key === 'path' && path === given ? { paths: [resource], stale } : { prefix: resource, stale }
}
