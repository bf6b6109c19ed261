// The plugin finds a request's client by a symbol on its headers, which reply-from does not promise to keep.
import httpProxy from '@fastify/http-proxy'
import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { FORWARDING, tagForwardedRequests } from '../../src/fastify/reply-from.ts'

/** The dispatcher fails each request, and notes the URL of the client that it was tagged with. */
async function appWith(replyOptions) {
  const clients = []
  const undici = {
    request({ headers }, respond) {
      clients.push(headers[FORWARDING]?.reply.request.url)
      setImmediate(respond, new Error('no upstream'))
    },
  }
  const app = Fastify()
  onTestFinished(() => app.close())
  tagForwardedRequests(app, {})
  await app.register(httpProxy, { upstream: 'http://127.0.0.1:1', undici, replyOptions })
  return { app, clients }
}

const CONSTANT = Object.freeze({ accept: '*/*' })

test.each([
  ['by default', {}, ['/a', '/b']],
  ['when the app gives all requests one frozen object', { rewriteRequestHeaders: () => CONSTANT }, ['/a', '/b']],
  ['on a retry too', { retryDelay: ({ attempt }) => (attempt === 0 ? 1 : null) }, ['/a', '/a', '/b', '/b']],
  ['and nothing is sent when the app returns no headers', { rewriteRequestHeaders: () => {} }, []],
])('the dispatcher learns the client of each request %s', async (_, replyOptions, expected) => {
  const { app, clients } = await appWith(replyOptions)
  await Promise.all([app.inject('/a'), app.inject('/b')])
  expect(clients.sort()).toEqual(expected)
})
