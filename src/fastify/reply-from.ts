// Ties each call of `reply.from` to its client. reply-from passes a request's headers on to its dispatcher, and nothing
// else that could identify it, so the call is noted while it lasts. For a retry, which comes later, it
// travels on the headers under a symbol.
import type { FastifyReplyFromHooks } from '@fastify/reply-from'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { HttpProxyOptions } from './options.js'
import { ProxyError } from './reply-client.js'

export interface Call {
  readonly reply: FastifyReply
  /** What `getUpstream` chose. */
  upstream: string | undefined
}

const CALL = Symbol('call')
export type WithCall = { [CALL]?: Call | undefined }

let sending: Call | undefined

export function callFor(headers: WithCall): Call | undefined {
  return headers[CALL] ?? sending
}

export type FromOptions = FastifyReplyFromHooks & { maxRetriesOn503?: number }
type Send = (options: FromOptions) => FastifyReply

/** It covers the plugin's own handler, and also a `handler` or `preHandler` that calls `from` with other options. */
export function interceptFrom(
  app: FastifyInstance,
  intercept: (reply: FastifyReply, source: string | undefined, options: FromOptions, send: Send) => FastifyReply,
): void {
  function from(this: FastifyReply, source?: string, options?: FromOptions): FastifyReply {
    const stock = (Object.getPrototypeOf(this) as FastifyReply).from
    return intercept(this, source, options ?? {}, (own) => stock.call(this, source, own))
  }
  app.addHook('onRequest', (_request, reply, done) => {
    reply.from = from
    done()
  })
}

export function trackCalls(app: FastifyInstance, { maxRetriesOn503 }: HttpProxyOptions): void {
  interceptFrom(app, (reply, _source, options, send) => {
    const outer = sending
    sending = { reply, upstream: undefined }
    try {
      return send(optionsFor(sending, options, maxRetriesOn503))
    } finally {
      sending = outer
    }
  })
}

function optionsFor(call: Call, options: FromOptions, retriesOn503: number | undefined): FromOptions {
  const { reply } = call
  const { rewriteRequestHeaders, getUpstream, onError, retryDelay, retriesCount } = options
  const { maxRetriesOn503 = retriesOn503 } = options
  // On Node 20 a spread that is followed by new properties costs several microseconds.
  const own: FromOptions = Object.assign({}, options)
  if (maxRetriesOn503 !== undefined) own.maxRetriesOn503 = maxRetriesOn503
  if (getUpstream) own.getUpstream = (request, base) => (call.upstream = getUpstream(request, base))
  // reply-from turns each error that it does not know into a 500.
  own.onError = (_reply, { error: given }): void => {
    const error = given.cause instanceof ProxyError ? given.cause : given
    if (onError) onError(reply, { error })
    else reply.send(error)
  }
  // Left alone, each client of a flight would try a 503 ten more times.
  if (!retryDelay && !retriesCount && !maxRetriesOn503) own.retryDelay = neverRetry
  else {
    own.rewriteRequestHeaders = (request, headers) =>
      Object.assign({}, rewriteRequestHeaders ? rewriteRequestHeaders(request, headers) : headers, { [CALL]: call })
  }
  return own
}

function neverRetry(): null {
  return null
}
