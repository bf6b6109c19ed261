// Ties each call of `reply.from` to its client. Of all that reply-from gives its dispatcher, only the headers can carry
// anything of ours, so the client travels on them under a symbol. test/fastify/reply-from.test.js checks that it arrives.
import type { FastifyReplyFromHooks } from '@fastify/reply-from'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { HttpProxyOptions } from './options.js'
import { type Forwarding, ProxyError } from './reply-client.js'

export const FORWARDING = Symbol('forwarding')
export type WithForwarding = { [FORWARDING]?: Forwarding | undefined }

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

export function tagForwardedRequests(app: FastifyInstance, { maxRetriesOn503 }: HttpProxyOptions): void {
  interceptFrom(app, (reply, _source, options, send) => send(optionsFor(reply, options, maxRetriesOn503)))
}

function optionsFor(reply: FastifyReply, options: FromOptions, retriesOn503: number | undefined): FromOptions {
  const forwarding: Forwarding = { reply, upstream: undefined }
  const { rewriteRequestHeaders, getUpstream, onError, retryDelay, retriesCount } = options
  const { maxRetriesOn503 = retriesOn503 } = options
  // On Node 20 a spread that is followed by new properties costs several microseconds.
  const own: FromOptions = Object.assign({}, options)
  if (maxRetriesOn503 !== undefined) own.maxRetriesOn503 = maxRetriesOn503
  if (getUpstream) own.getUpstream = (request, base) => (forwarding.upstream = getUpstream(request, base))
  // reply-from turns each error that it does not know into a 500.
  own.onError = (_reply, { error: given }): void => {
    const error = given.cause instanceof ProxyError ? given.cause : given
    if (onError) onError(reply, { error })
    else reply.send(error)
  }
  // Left alone, each client of a flight would try a 503 ten more times.
  if (!retryDelay && !retriesCount && !maxRetriesOn503) own.retryDelay = neverRetry
  own.rewriteRequestHeaders = (request, given) => {
    const headers = rewriteRequestHeaders ? rewriteRequestHeaders(request, given) : given
    // The app may return one object for all its requests. If it returns none, reply-from must still throw.
    return headers && Object.assign({}, headers, { [FORWARDING]: forwarding })
  }
  return own
}

function neverRetry(): null {
  return null
}
