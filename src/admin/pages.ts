// The pages that the admin port and the plugin's `admin` have in common.

import { STATUS_CODES } from 'node:http'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { Report } from '../advice/advice.js'
import type { EndpointRow } from '../advice/endpoints.js'
import type { RouteSettings } from '../config/schema.js'
import { version } from '../config/version.js'
import type { ForgetTarget } from '../flight/invalidation.js'
import { pathOf, resourceOf } from '../http/path.js'
import { METRICS_TYPE } from '../telemetry/metrics.js'
import type { DownMember } from '../upstream/upstream.js'
import type { FlightRow } from './flight-rows.js'
import { buildPage, type Page } from './page.js'

/** What the pages show and do, for one process, for all workers, or for an app's registrations. */
export interface PagesBackend {
  /** On the clock of `performance.now`. */
  readonly startedAt: number
  metrics(): Promise<string>
  routes(): readonly RouteSettings[]
  /** The members that are skipped, or hang. */
  membersDown(): Promise<DownMember[]>
  /** As YAML, with secrets masked. */
  settings(): string
  flights(): Promise<FlightRow[]>
  endpoints(): Promise<EndpointRow[]>
  advice(): Promise<Report>
  /** Absent where there is no config file to advise. */
  advisedConfig?(includesAll: boolean): Promise<string>
  forget(target: ForgetTarget): Promise<number>
}

let page: Page | undefined

/** Whoever calls this adds the guard. */
export function addPages(app: FastifyInstance, backend: PagesBackend): void {
  const { advisedConfig } = backend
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
  app.get('/about', () => ({
    version: version(),
    uptimeSeconds: Math.floor((performance.now() - backend.startedAt) / 1000),
    settings: backend.settings(),
    hasAdvisedConfig: advisedConfig !== undefined,
  }))
  app.get('/routes', async () => {
    // Each worker has its own view. The latest try stands for them all.
    const down = (await backend.membersDown()).sort((a, b) => a.triedSecondsAgo - b.triedSecondsAgo)
    const stateOf = (route: string, address: string): object => {
      const found = down.find((member) => member.route === route && member.address === address)
      return { address, isUp: !found, problem: found?.problem, triedSecondsAgo: found?.triedSecondsAgo }
    }
    const routes = backend.routes().map(({ name, coalesce, upstream, breakerFailures }) => ({
      name,
      coalesce,
      members: upstream.length,
      hasBreaker: breakerFailures !== undefined,
      upstreams: upstream.map((address) => stateOf(name, address)),
    }))
    return { routes }
  })
  app.get('/flights', async () => ({ flights: await backend.flights() }))
  app.get('/endpoints', async () => ({ endpoints: await backend.endpoints() }))
  app.get('/advice', () => backend.advice())
  if (advisedConfig)
    app.get<{ Querystring: { all?: string } }>('/advice.yaml', async ({ query }, reply) =>
      reply
        .type('application/yaml; charset=utf-8')
        .send(await advisedConfig(query.all !== undefined && query.all !== 'false')),
    )
  app.post('/forget', async (request, reply) => {
    const target = forgetTargetIn(request.body)
    if (typeof target === 'string') return problem(reply, 400, target)
    return { forgotten: await backend.forget(target) }
  })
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
  const [[key, value] = [], ...others] = Object.entries(body ?? {})
  if (others.length > 0 || (key !== 'path' && key !== 'prefix') || typeof value !== 'string' || !value.startsWith('/'))
    return 'Send {"path": "/..."} or {"prefix": "/..."}.'
  const given = pathOf(value)
  const path = given.replace(/\/\*{1,2}$/, '/')
  if (/\*|\/(:\w+|\{\w+\})(\/|$)/.test(path))
    return 'Patterns are not matched. Send {"prefix": "/wiki"} for all below /wiki, or percent-encode a *, : or { that is part of the path.'
  // Requests have the path's UTF-8 bytes.
  const resource = resourceOf(Buffer.from(path).toString('latin1'))
  return key === 'path' && path === given ? { paths: [resource] } : { prefix: resource }
}
