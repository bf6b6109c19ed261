// What the proxy needs to know of a protocol whose reads travel by POST. In any doubt, a request is a write.
import type { Policy } from '../config/schema.js'
import { NameTable } from '../http/name-table.js'
import type { Reading, Request } from '../key/request.js'
import type { Steps } from '../singleflight/steps.js'
import type { PersistedQueries } from './persisted-queries.js'

export type ProtocolName = Policy['protocols'][number]

export interface Protocol {
  readonly name: ProtocolName
  /** By its head alone. Only a candidate's body is read before it is sent. */
  isCandidate(request: Request): boolean
  /** A quick look for the words that any of its bodies has. Most JSON has none, and is spared the parser. */
  hasSigns?(request: Request, body: Buffer): boolean
  /** `other` says that the body is not this protocol's at all. */
  read(request: Request, body: Buffer, context: ReadContext): Steps<Pick<Reading, 'key' | 'ids'> | 'write' | 'other'>
  /** Takes a response's decoded body. It is absent where `answerType` tells enough. */
  judge?(body: Buffer, request: Request): Steps<Judgement>
  readonly answerType?: string
  /** Whether a 200 can carry an error. */
  readonly hasErrorsIn200?: true
}

export interface ReadContext {
  readonly policy: Policy
  readonly persisted: PersistedQueries
}

export interface Judgement {
  /** An `error` is in the protocol's shape, and is shared but never held. A `personal` answer is not shared. */
  shape: 'answer' | 'error' | 'personal' | 'other'
  /** Where each caller's own ids belong, and the index of the call that each answers. */
  ids?: Array<{ start: number; end: number; call: number }> | undefined
}

export const ANSWER: Judgement = { shape: 'answer' }
export const ERROR: Judgement = { shape: 'error' }
export const OTHER: Judgement = { shape: 'other' }

const mediaTypes = new NameTable((contentType) => {
  const [, type = '', parameters = ''] = /^([^;\s]+)\s*(;.*)?$/.exec(contentType.toLowerCase()) ?? []
  return /^(;\s*(charset="?utf-?8"?|compatible-with=\d+)\s*)*$/.test(parameters) ? type : ''
})

/** In lower case. Empty where the body is compressed or in another charset, and so cannot be read here. */
export function mediaTypeOf({ head: { toUpstream: fields } }: Request): string {
  const contentType = fields.get('content-type')
  return contentType && !fields.has('content-encoding') ? mediaTypes.get(contentType) : ''
}

/** The names in the query, decoded and in lower case. Some servers also end a parameter at a semicolon. */
export function parametersOf({ target, path }: Request): string[] {
  return [...new URLSearchParams(target.slice(path.length).replaceAll(';', '&').toLowerCase()).keys()]
}

export function isCoalesced(method: string, policy: Policy): boolean {
  return policy.coalesce && (policy.methods as string[]).includes(method)
}

/** Whether `methods` makes it a read whatever its body says. Under `graphql` a POST must still show that it is a query. */
export function isListedAsRead(method: string, policy: Policy): boolean {
  return isCoalesced(method, policy) && !(method === 'POST' && policy.graphql)
}
