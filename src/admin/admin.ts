// The admin listener.
import { STATUS_CODES } from 'node:http'
import type { AddressInfo } from 'node:net'
import Fastify, { type FastifyError, type FastifyInstance, type FastifyReply } from 'fastify'
import type { Report } from '../advice/advice.js'
import type { RouteSettings } from '../config/schema.js'
import type { ForgetTarget } from '../flight/flight-table.js'
import { pathOf, resourceOf } from '../http/path.js'
import { NO_SCHEMAS } from '../server/no-schemas.js'
import { METRICS_TYPE } from '../telemetry/metrics.js'
import type { FlightRow } from './flight-rows.js'
import { denialOf } from './guard.js'
import { buildPage, type Page } from './page.js'

/** What the admin listener shows and does, for one process or for all workers. */
export interface AdminBackend {
  isReady(): boolean
  metrics(): Promise<string>
  routes(): readonly RouteSettings[]
  flights(): Promise<FlightRow[]>
  advice(): Promise<Report>
  advisedConfig(includesAll: boolean): Promise<string>
  forget(target: ForgetTarget): Promise<number>
}

const OPEN_PATHS = new Set(['/metrics', '/healthz', '/readyz'])

export function createAdmin(backend: AdminBackend, token: string | undefined): FastifyInstance {
  const app = Fastify({ ...NO_SCHEMAS, bodyLimit: 64 * 1024, requestTimeout: 10_000, forceCloseConnections: true })
  let page: Page | undefined
  const sendPage = (reply: FastifyReply): FastifyReply => {
    page ??= buildPage()
    return reply.type('text/html; charset=utf-8').header('content-security-policy', page.policy).send(page.html)
  }

  // `curl -d` calls its JSON a form. The guard, not the content type, keeps other sites out.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'string' }, app.getDefaultJsonParser('error', 'error'))
  app.setErrorHandler((error: FastifyError, _request, reply) => problem(reply, error.statusCode ?? 500, error.message))
  app.setNotFoundHandler((_request, reply) => problem(reply, 404, 'There is no such admin page.'))

  app.addHook('onRequest', async (request, reply) => {
    reply.headers({
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
      'referrer-policy': 'same-origin',
    })
    const path = request.routeOptions.url
    if (path === undefined || OPEN_PATHS.has(path)) return undefined
    const denial = denialOf(request.raw, token, (app.server.address() as AddressInfo | null)?.address ?? '')
    if (!denial) return undefined
    if (denial.status === 401) reply.header('www-authenticate', 'Bearer')
    // A browser cannot send the token by itself. The page holds no data, and asks for it.
    return denial.status === 401 && path === '/'
      ? sendPage(reply.code(401))
      : problem(reply, denial.status, denial.detail)
  })

  app.get('/healthz', () => 'ok\n')
  app.get('/readyz', (_request, reply) => (backend.isReady() ? 'ready\n' : reply.code(503).send('not ready\n')))
  app.get('/metrics', async (_request, reply) => reply.type(METRICS_TYPE).send(await backend.metrics()))
  app.get('/', (_request, reply) => sendPage(reply))
  app.get('/routes', () => ({
    routes: backend.routes().map(({ name, coalesce, upstream, breakerFailures }) => ({
      name,
      coalesce,
      members: upstream.length,
      hasBreaker: breakerFailures !== undefined,
    })),
  }))
  app.get('/flights', async () => ({ flights: await backend.flights() }))
  app.get('/advice', () => backend.advice())
  app.get<{ Querystring: { all?: string } }>('/advice.yaml', async ({ query }, reply) =>
    reply
      .type('application/yaml; charset=utf-8')
      .send(await backend.advisedConfig(query.all !== undefined && query.all !== 'false')),
  )
  app.post('/forget', async (request, reply) => {
    const target = forgetTargetIn(request.body)
    if (!target) return problem(reply, 400, 'Send {"path": "/..."} or {"prefix": "/..."}.')
    return { forgotten: await backend.forget(target) }
  })
  return app
}

function problem(reply: FastifyReply, status: number, detail: string): FastifyReply {
  return reply.code(status).type('application/problem+json').send({ title: STATUS_CODES[status], status, detail })
}

function forgetTargetIn(body: unknown): ForgetTarget | undefined {
  const [[key, value] = [], ...others] = Object.entries(body ?? {})
  if (others.length > 0 || typeof value !== 'string' || !value.startsWith('/')) return undefined
  const resource = resourceOf(pathOf(value))
  return key === 'path' ? { paths: [resource] } : key === 'prefix' ? { prefix: resource } : undefined
}
