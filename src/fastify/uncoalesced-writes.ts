// A registration that cannot coalesce has no flights, but the others in its app must hear of its writes.

import { Readable } from 'node:stream'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { RouteSettings } from '../config/schema.js'
import { Write } from '../flight/write.js'
import { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { HeaderRules } from '../key/header-rules.js'
import { Protocols } from '../reads/protocols.js'
import { treatmentOf } from '../reads/treatment.js'
import type { WriteResponse } from '../routing/writes.js'
import { flatten } from './header-object.js'
import { registrationsIn } from './registrations.js'
import { type FromOptions, interceptFrom } from './reply-from.js'
import { headOf } from './upstream-request.js'

export function reportWrites(app: FastifyInstance, policy: RouteSettings): void {
  const { invalidations, mounts } = registrationsIn(app)
  const rules = new HeaderRules(policy, undefined, false)
  const protocols = new Protocols({ ...policy, coalesce: false })
  const confirmations = new WeakMap<FastifyReply, Promise<unknown> | undefined>()

  interceptFrom(app, (reply, source, options, send) => {
    const { request } = reply
    const { rewriteRequestHeaders, rewriteHeaders, onResponse, onError, method = request.method } = options
    let write: Write | undefined
    let head: WriteResponse | undefined
    let fields = new Fields()
    const report = (isOver: boolean): void => {
      if (isOver) write?.end()
      if (write) confirmations.set(reply, new Promise<void>((known) => write?.report(head, known)))
    }

    const own: FromOptions = { ...options }
    own.rewriteRequestHeaders = (original, given) => {
      const headers = rewriteRequestHeaders ? rewriteRequestHeaders(original, given) : given
      const parsed = headOf({ target: request.url, headers }, request, rules)
      if (parsed instanceof Failure) return headers
      const path = new URL((source || request.url).replace(/^\/+/, '/'), policy.upstream[0]).pathname
      const sent = { method, target: path, path, head: parsed, body: undefined, clientHost: request.host, mounts }
      if (treatmentOf(sent, protocols).name !== 'write' || invalidations.size === 0 || reply.raw.destroyed)
        return headers
      write = new Write(invalidations, policy, sent)
      write.begin('sender')
      if (request.raw.complete) write.begin('all')
      else request.raw.once('end', () => write?.begin('all'))
      // Whatever else happens to it, it is over when its client's response is.
      reply.raw.once('close', () => write?.isOver === false && report(true))
      return headers
    }
    own.rewriteHeaders = (headers, original) => {
      if (write) fields = Fields.from(flatten(headers))
      return rewriteHeaders ? rewriteHeaders(headers, original) : headers
    }
    own.onResponse = (original, answer, response) => {
      head = { status: answer.statusCode, fields }
      report(false)
      if (write && response.stream instanceof Readable) response.stream.once('end', () => report(true))
      if (onResponse) onResponse(original, answer, response)
      else answer.send(response.stream)
    }
    own.onError = (answer, failure) => {
      report(true)
      if (onError) onError(answer, failure)
      else answer.send(failure.error)
    }
    return send(own)
  })

  // The writer hears nothing until other replicas know.
  app.addHook('onSend', (_request, reply, payload, done) => {
    const confirmed = confirmations.get(reply)
    if (confirmed) void confirmed.then(() => done(null, payload))
    else done(null, payload)
  })
}
