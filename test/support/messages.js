// Routes, requests and response heads for tests of the pure code.
import { resolveOptions } from '../../src/config/resolve.ts'
import { allRoutes } from '../../src/config/schema.ts'
import { Fields } from '../../src/http/fields.ts'
import { pathOf } from '../../src/http/path.ts'
import { parseResponseHead } from '../../src/http/response.ts'
import { RequestHead } from '../../src/key/request-head.ts'
import { Route } from '../../src/route/route.ts'

export function routeWith(settings = {}) {
  return new Route(allRoutes(resolveOptions({ upstream: 'origin.test:80', ...settings }))[0], { processId: 'p' })
}

export function requestWith(route, headers = {}, { method = 'GET', target = '/r', address = '127.0.0.1', body } = {}) {
  const peer = { address, protocol: 'http', isTrusted: true }
  const message = { rawHeaders: Object.entries(headers).flat(), host: 'api.test', target, httpVersion: '1.1', peer }
  return { method, target, path: pathOf(target), head: RequestHead.parse(message, route.headers), body }
}

export function responseWith(status, headers = {}) {
  return parseResponseHead('GET', status, undefined, Fields.from(Object.entries(headers).flat()))
}
