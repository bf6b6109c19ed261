// Fastify refuses some requests that origins accept. Each is disguised for the one step that would refuse it.
//
// Invariant: no plugin's hook sees a disguise.
import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyRequest, HTTPMethods, RouteOptions } from 'fastify'

const versions = new WeakMap<IncomingMessage, string>()
const methods = new WeakMap<FastifyRequest, string>()

/** Fastify's `rewriteUrl`. */
export function disguiseForRouter(this: FastifyInstance, raw: IncomingMessage): string {
  const url = routableUrl(raw.url ?? '')
  const { host, 'accept-version': version } = raw.headers
  // Once any route has a version, a request that asks for one matches no route without.
  if (typeof version === 'string' && this.hasConstraintStrategy('version')) {
    const constraints = { version, host: host ?? String(raw.headers[':authority']) }
    if (!this.findRoute({ method: raw.method as HTTPMethods, url, constraints })) {
      versions.set(raw, version)
      raw.headers['accept-version'] = undefined
    }
  }
  return url
}

/**
 * Makes a proxied request look like a GET from the last `preParsing` hook to the first `preValidation` hook. For other
 * methods Fastify refuses an invalid Content-Type before it asks any parser. Its only switch, `hasBody`, is for the
 * whole app, and would take the bodies from plugins' own routes. test/server/disguise.test.js fails if this changes.
 */
export function disguiseForParser(route: RouteOptions): void {
  route.preParsing = [
    ...[route.preParsing ?? []].flat(),
    (request, _reply, payload, done) => {
      methods.set(request, request.method)
      request.raw.method = 'GET'
      done(null, payload)
    },
  ]
}

/** Call it before the plugins load, so that these hooks come first. */
export function dropDisguises(app: FastifyInstance): void {
  app.addHook('onRequest', ({ raw, originalUrl }, _reply, done) => {
    raw.url = originalUrl
    if (versions.has(raw)) raw.headers['accept-version'] = versions.get(raw)
    done()
  })
  app.addHook('preValidation', (request, _reply, done) => {
    request.raw.method = methods.get(request) ?? request.method
    done()
  })
}

/** The router refuses a path that is not UTF-8. */
function routableUrl(url: string): string {
  if (!url.includes('%')) return url
  return url.replace(/^[^?]*/, (path) => {
    try {
      decodeURI(path)
      return path
    } catch {
      return path.replaceAll('%', '%25')
    }
  })
}
