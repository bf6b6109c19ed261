// A registration that cannot coalesce has no flights, but the others in its app must hear of its writes.
import { Readable } from 'node:stream'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { RouteSettings } from '../config/schema.js'
import { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { HeaderRules } from '../key/header-rules.js'
import { Protocols } from '../reads/protocols.js'
import { treatmentOf } from '../reads/treatment.js'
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
    let fields = new Fields()
    /** Set once the request has turned out to be a write. However that ends, it may have been applied. */
    let forget: (() => void) | undefined

    const own: FromOptions = { ...options }
    own.rewriteRequestHeaders = (original, given) => {
      const headers = rewriteRequestHeaders ? rewriteRequestHeaders(original, given) : given
      const head = headOf({ target: request.url, headers }, request.ip, rules)
      if (head instanceof Failure) return headers
      const path = new URL((source || request.url).replace(/^\/+/, '/'), policy.upstream[0]).pathname
      const write = { method, target: path, path, head, body: undefined, clientHost: request.host, mounts }
      if (treatmentOf(write, protocols).name !== 'write') return headers
      forget = (): void => {
        // Any one of them tells the rest.
        const [any] = invalidations
        if (any)
          confirmations.set(reply, new Promise<void>((known) => any.afterWrite(policy, write, { fields }, known)))
      }
      return headers
    }
    own.rewriteHeaders = (headers, original) => {
      if (forget) fields = Fields.from(flatten(headers))
      forget?.()
      return rewriteHeaders ? rewriteHeaders(headers, original) : headers
    }
    own.onResponse = (original, answer, response) => {
      const { stream } = response
      // An origin that streams its answer may go on applying the write until the end.
      if (forget && !fields.has('content-length') && stream instanceof Readable)
        stream.once('end', forget).once('close', () => stream.readableEnded || forget?.())
      if (onResponse) onResponse(original, answer, response)
      else answer.send(stream)
    }
    own.onError = (answer, failure) => {
      forget?.()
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
