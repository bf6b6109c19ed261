// Bypassing requests go through Fastify and @fastify/http-proxy.
//
// The plugin owns the route and drives the exchange, but is given none of the bytes: at its defaults it re-encodes
// targets and bodies, loses trailers and retries on its own. Its `undici` is an adapter to the proxy's own upstreams.
import type { IncomingMessage, ServerResponse } from 'node:http'
import httpProxy, { type FastifyHttpProxyOptions } from '@fastify/http-proxy'
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify'
import type { Flights } from '../flight/flights.js'
import { INTERNAL_ERROR } from '../policy/failure.js'
import type { Log } from '../telemetry/log.js'
import { Bypass, type Passage } from './bypass.js'
import { FORWARDED_METHODS } from './intake.js'

/** The plugin passes a request's headers on to its `undici`, and nothing else that could identify it. */
const PASSAGE = Symbol('passage')

interface Relay {
  relay(): void
  destroy(): void
}
type Respond = (error: null, response: { statusCode: number; headers: object; body: Relay }) => void

export class PassThrough {
  readonly #app: FastifyInstance
  readonly #passages = new WeakMap<object, Passage>()

  constructor(flights: Flights, log: Log) {
    // Every request is routed as `/`: Fastify's router refuses targets that origins accept.
    this.#app = Fastify({ rewriteUrl: () => '/', exposeHeadRoutes: false })
    // Without a body there is no parser, and so no content type to refuse.
    for (const method of FORWARDED_METHODS) this.#app.addHttpMethod(method, { hasBody: false, overrideExisting: true })
    this.#app.setErrorHandler((error, request, reply) => {
      log.error({ err: error }, 'could not pass a request through')
      reply.hijack()
      this.#passages.get(request.raw)?.client.fail(INTERNAL_ERROR)
    })

    const undici = {
      request({ headers }: { headers: { [PASSAGE]: Passage } }, respond: Respond): void {
        const passage = headers[PASSAGE]
        const onHead = (status: number, relay: () => void): void => {
          // `destroy` comes instead of `onResponse` when the client has left, which `relay` copes with.
          respond(null, { statusCode: Math.min(status, 599), headers: {}, body: { relay, destroy: relay } })
        }
        new Bypass(passage, flights, onHead).start()
      },
    }
    const options = {
      upstream: 'http://upstream.invalid',
      routes: ['/'],
      httpMethods: FORWARDED_METHODS,
      proxyPayloads: false,
      internalRewriteLocationHeader: false,
      undici,
      replyOptions: {
        retryDelay: () => null,
        rewriteRequestHeaders: (request: FastifyRequest) => ({ [PASSAGE]: this.#passages.get(request.raw) }),
        onResponse: (_request: FastifyRequest, _reply: FastifyReply, { stream }: { stream: Relay }) => stream.relay(),
      },
      handler: (_request: FastifyRequest, reply: FastifyReply, destination: string, replyOptions: object) => {
        reply.from(destination, replyOptions).hijack()
      },
    }
    void this.#app.register(httpProxy, options as unknown as FastifyHttpProxyOptions)
  }

  async ready(): Promise<void> {
    await this.#app.ready()
  }

  send(passage: Passage, response: object): void {
    this.#passages.set(passage.raw, passage)
    this.#app.routing(passage.raw as IncomingMessage, response as ServerResponse)
  }

  close(): Promise<void> {
    return this.#app.close()
  }
}
