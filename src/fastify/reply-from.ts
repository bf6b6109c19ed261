// Ties each call of `reply.from` to its client. reply-from passes a request's headers on to its dispatcher, and nothing
// else that could identify it, so the reply travels on them under a symbol.
import type { FastifyReplyFromHooks } from '@fastify/reply-from'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { HttpProxyOptions } from './options.js'
import { ProxyError } from './reply-client.js'

export const REPLY = Symbol('reply')
export type WithReply = { [REPLY]?: FastifyReply | undefined }

type FromOptions = FastifyReplyFromHooks & { maxRetriesOn503?: number }

/** It covers the plugin's own handler, and also a `handler` or `preHandler` that calls `from` with other options. */
export function trackReplies(app: FastifyInstance, { maxRetriesOn503 }: HttpProxyOptions): void {
  function from(this: FastifyReply, source?: string, options: FromOptions = {}): FastifyReply {
    const stock = (Object.getPrototypeOf(this) as FastifyReply).from
    return stock.call(this, source, optionsFor(this, options, maxRetriesOn503))
  }
  app.addHook('onRequest', (_request, reply, done) => {
    reply.from = from
    done()
  })
}

function optionsFor(reply: FastifyReply, options: FromOptions, retriesOn503: number | undefined): FromOptions {
  const { rewriteRequestHeaders, onError, retryDelay, retriesCount, maxRetriesOn503 = retriesOn503 } = options
  return {
    ...options,
    maxRetriesOn503,
    // Left alone, each client of a flight would try a 503 ten more times.
    retryDelay: retryDelay ?? (retriesCount || maxRetriesOn503 ? undefined : neverRetry),
    rewriteRequestHeaders(request: FastifyRequest, headers: object): object {
      const rewritten = rewriteRequestHeaders ? { ...rewriteRequestHeaders(request, headers as never) } : headers
      return Object.assign(rewritten, { [REPLY]: reply })
    },
    // reply-from turns each error that it does not know into a 500.
    onError(_reply: FastifyReply, { error: given }: { error: Error }): void {
      const error = given.cause instanceof ProxyError ? given.cause : given
      if (onError) onError(reply, { error })
      else reply.send(error)
    },
  } as FromOptions
}

function neverRetry(): null {
  return null
}
