// The admin listener.
import type { AddressInfo } from 'node:net'
import Fastify, { type FastifyError, type FastifyInstance } from 'fastify'
import { NO_SCHEMAS } from '../server/no-schemas.js'
import { denialOf } from './guard.js'
import { addPages, type PagesBackend, problem, sendPage } from './pages.js'

const OPEN_PATHS = new Set(['/metrics', '/healthz', '/readyz'])

export function createAdmin(backend: PagesBackend, isReady: () => boolean, token: string | undefined): FastifyInstance {
  const app = Fastify({ ...NO_SCHEMAS, requestTimeout: 10_000, forceCloseConnections: true })
  app.setErrorHandler((error: FastifyError, _request, reply) => problem(reply, error.statusCode ?? 500, error.message))
  app.setNotFoundHandler((_request, reply) => problem(reply, 404, 'There is no such admin page.'))
  addPages(app, backend)
  app.get('/healthz', () => 'ok\n')
  app.get('/readyz', (_request, reply) => (isReady() ? 'ready\n' : reply.code(503).send('not ready\n')))

  app.addHook('onRequest', async (request, reply) => {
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
  return app
}
