// Ties each call of `reply.from` to its client. reply-from passes a request's headers on to its dispatcher, and nothing
// else that could identify it, so the reply is noted for the length of the call. For a retry, which comes later, it
// travels on the headers under a symbol.
import type { FastifyReplyFromHooks } from '@fastify/reply-from'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { HttpProxyOptions } from './options.js'
import { ProxyError } from './reply-client.js'

const REPLY = Symbol('reply')
export type WithReply = { [REPLY]?: FastifyReply | undefined }

let sending: FastifyReply | undefined

export function replyFor(headers: WithReply): FastifyReply | undefined {
  return headers[REPLY] ?? sending
}

type FromOptions = FastifyReplyFromHooks & { maxRetriesOn503?: number }

/** It covers the plugin's own handler, and also a `handler` or `preHandler` that calls `from` with other options. */
export function trackReplies(app: FastifyInstance, { maxRetriesOn503 }: HttpProxyOptions): void {
  function from(this: FastifyReply, source?: string, options: FromOptions = {}): FastifyReply {
    const stock = (Object.getPrototypeOf(this) as FastifyReply).from
    const outer = sending
    sending = this
    try {
      return stock.call(this, source, optionsFor(this, options, maxRetriesOn503))
    } finally {
      sending = outer
    }
  }
  app.addHook('onRequest', (_request, reply, done) => {
    reply.from = from
    done()
  })
}

function optionsFor(reply: FastifyReply, options: FromOptions, retriesOn503: number | undefined): FromOptions {
  const { rewriteRequestHeaders, onError, retryDelay, retriesCount, maxRetriesOn503 = retriesOn503 } = options
  // On Node 20 a spread that is followed by new properties costs several microseconds.
  const own: FromOptions = Object.assign({}, options)
  if (maxRetriesOn503 !== undefined) own.maxRetriesOn503 = maxRetriesOn503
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
      Object.assign({}, rewriteRequestHeaders ? rewriteRequestHeaders(request, headers) : headers, { [REPLY]: reply })
  }
  return own
}

function neverRetry(): null {
  return null
}
