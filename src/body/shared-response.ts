import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import type { RequestHead } from '../key/request-head.js'
import { type SharingDecision, withoutLeaderFields } from '../sharing/decision.js'
import type { Proof } from '../sharing/proof.js'
import { notModifiedFields } from '../sharing/revalidation.js'
import { fieldsToRelay, uncommonCredentialsIn } from '../sharing/scope.js'
import type { FetchIds } from '../telemetry/stats.js'
import type { Body } from './body.js'
import { type OutgoingHead, outgoingHead } from './client.js'

interface Prepared {
  cacheStatus: string
  age: number | undefined
  /** What its Vary names beyond the common credentials. */
  credentialNames: string
  head: OutgoingHead
}

type Parts = Pick<SharedResponse, 'head' | 'decision' | 'body' | 'fetchIds' | 'validators' | 'proof'>

const NOT_MODIFIED = { status: 304, phrase: undefined }

/** A response, the decision on who may have it, and its head as each kind of waiter gets it. */
export class SharedResponse {
  readonly name = 'response'
  readonly head: ResponseHead
  readonly decision: SharingDecision
  readonly body: Body
  readonly fetchIds: FetchIds
  readonly validators: string | undefined
  readonly proof: Proof | undefined
  /** Followers come in runs that get the same head, so it is prepared once a run. */
  #full: Prepared | undefined
  #notModified: Prepared | undefined

  constructor({ head, decision, body, fetchIds, validators, proof }: Parts) {
    this.head = head
    this.decision = decision
    this.body = body
    this.fetchIds = fetchIds
    this.validators = validators
    this.proof = proof
  }

  headForLeader(leader: RequestHead, cacheStatus: string, isKnown: boolean): OutgoingHead {
    return this.#outgoing(fieldsToRelay(this.head, leader), cacheStatus, isKnown)
  }

  /** `age` is the seconds for which the response has been held. */
  headForFollower(follower: RequestHead, cacheStatus: string, isKnown: boolean, age?: number): OutgoingHead {
    let prepared = isKnown ? this.#notModified : this.#full
    const credentialNames = follower.hidesScope ? uncommonCredentialsIn(follower.toUpstream) : ''
    if (prepared?.cacheStatus !== cacheStatus || prepared.age !== age || prepared.credentialNames !== credentialNames) {
      const shared = withoutLeaderFields(fieldsToRelay(this.head, follower), this.decision)
      prepared = {
        cacheStatus,
        age,
        credentialNames,
        head: this.#outgoing(age === undefined ? shared : aged(shared, age), cacheStatus, isKnown),
      }
      if (isKnown) this.#notModified = prepared
      else this.#full = prepared
    }
    const { head } = prepared
    if (this.decision.echoes.length === 0) return head
    const own = this.decision.echoes.flatMap(({ name, source }) => {
      const value = source && follower.toUpstream.get(source)
      return value ? [name, value] : []
    })
    return { ...head, headers: [...own, ...head.headers], wire: undefined }
  }

  #outgoing(fields: Fields, cacheStatus: string, isKnown: boolean): OutgoingHead {
    if (isKnown) return outgoingHead(NOT_MODIFIED, notModifiedFields(fields), cacheStatus, undefined)
    const { head, body } = this
    const isMeasured = head.length === undefined && head.hasBody && body.isComplete && !body.trailers
    return outgoingHead(head, fields, cacheStatus, isMeasured ? body.size : head.length, isMeasured)
  }
}

/** The head of a response that goes to the client who asked for it, and to nobody else. */
export function unsharedHead(head: ResponseHead, to: RequestHead, cacheStatus: string): OutgoingHead {
  return outgoingHead(head, fieldsToRelay(head, to), cacheStatus, head.length)
}

/** RFC 9111 section 5.1: the age that the origin gave, plus the time spent here. */
function aged(fields: Fields, seconds: number): Fields {
  const given = /^\d{1,10}(?=,|$)/.exec(fields.get('age') ?? '')?.[0] ?? 0
  const rest = fields.filter((name) => name !== 'age')
  rest.add('age', String(Number(given) + seconds))
  return rest
}
