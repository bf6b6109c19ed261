// A request's headers on their way through plugins' hooks, and the headers that those set on its reply.
//
// Invariant: the origin gets no header value but what the hooks saw or wrote. Otherwise a client could show a hook one
// token and the origin another, or have a header that a hook has set taken out again.
import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Failure } from '../http/failure.js'
import { Fields, HOP_BY_HOP } from '../http/fields.js'
import { isForwarding } from '../key/names.js'
import { FRAMING, type Peer, TWO_HOSTS } from '../key/request-head.js'
import type { RawRequest } from './admit.js'
import { type DropTwins, watchTwins } from './header-twins.js'
import type { Responder } from './responder.js'

type Values = Record<string, string | number | string[] | undefined>

/** The body is relayed as it was sent, whatever a hook says of it. */
const BODY_FRAMING = new Set(['content-length', 'transfer-encoding'])
const twinDroppers = new WeakMap<RawRequest, DropTwins>()

/** Takes out what would not go upstream, so that no hook relies on it. */
export function beforeHooks(raw: RawRequest, peer: Peer): Failure | undefined {
  const { headers, rawHeaders } = raw
  const sent = Fields.from(rawHeaders)
  const hosts = sent.all('host')
  if (hosts.length > 1 || new Set([...hosts, ...sent.all(':authority')]).size > 1) return TWO_HOSTS
  for (const name of sent.tokens('connection'))
    if (!HOP_BY_HOP.has(name) && !FRAMING.has(name) && !name.startsWith(':')) delete headers[name]
  if (!peer.isTrusted) for (const name of sent.names) if (isForwarding(name)) delete headers[name]
  twinDroppers.set(raw, watchTwins(headers))
  return undefined
}

/** Gives the request's headers as a list, and hands the reply's to its client. Throws if one is not valid. */
export function afterHooks(request: FastifyRequest, reply: FastifyReply, client: Responder): string[] {
  const headers = requestHeadersOf(request)
  const own = new Fields()
  for (const [name, value] of Object.entries(reply.getHeaders() as Values))
    if (!HOP_BY_HOP.has(name) && !BODY_FRAMING.has(name)) addChecked(own, name, value)
  for (const name of reply.raw.getHeaderNames()) reply.raw.removeHeader(name)
  client.ownHeaders = own
  return headers
}

/** In the client's order and spelling, followed by those that hooks have added. */
function requestHeadersOf({ headers, raw }: FastifyRequest): string[] {
  const left = new Map(Object.entries(headers as Values).map(([name, value]) => [name.toLowerCase(), value]))
  twinDroppers.get(raw)?.(left)
  const sent = Fields.from(raw.rawHeaders)
  const fields = new Fields()
  addChecked(fields, 'host', left.get('host') ?? left.get(':authority'))
  for (const [name, value] of left) {
    if (name.startsWith(':') || name === 'host' || name === 'connection' || BODY_FRAMING.has(name)) continue
    addChecked(fields, sent.list[sent.names.indexOf(name) * 2] ?? name, value)
  }
  return [...fields.list, ...sent.filter((name) => BODY_FRAMING.has(name)).list]
}

function addChecked(fields: Fields, name: string, values: Values[string]): void {
  for (const value of [values ?? []].flat().map(String)) {
    validateHeaderName(name)
    validateHeaderValue(name, value)
    fields.add(name, value)
  }
}
