import type { Body } from '../body/body.js'
import type { OutgoingHead } from '../body/client.js'
import { outgoingHead } from '../body/client.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import type { RequestHead } from '../key/request-head.js'
import type { SharingDecision, Unshared } from '../sharing/decision.js'
import { unsharedFor, withoutLeaderFields } from '../sharing/decision.js'
import { isNotModified, needsValidators, notModifiedFields, tagOf, VALIDATORS } from '../sharing/revalidation.js'
import { fieldsToRelay, uncommonCredentialsIn } from '../sharing/scope.js'
import type { FetchIds } from '../telemetry/access-log.js'
import type { Read } from './route.js'

interface Prepared {
  cacheStatus: string
  age: number | undefined
  /** What its Vary names beyond the common credentials. */
  credentialNames: string
  head: OutgoingHead
}

const NOT_MODIFIED = { status: 304, phrase: undefined }

/** A response, the decision on who may have it, and its head as each kind of waiter gets it. */
export class SharedResponse {
  readonly head: ResponseHead
  readonly decision: SharingDecision
  readonly body: Body
  readonly fetchIds: FetchIds
  /** Whether the origin saw its waiters' validators. Its own judgement of them then stands. */
  readonly isConditional: boolean
  /** Followers come in runs that get the same head, so it is prepared once a run. */
  #full: Prepared | undefined
  #notModified: Prepared | undefined

  constructor(head: ResponseHead, decision: SharingDecision, body: Body, fetchIds: FetchIds, isConditional: boolean) {
    this.head = head
    this.decision = decision
    this.body = body
    this.fetchIds = fetchIds
    this.isConditional = isConditional
  }

  /** Whether this read's client has the body already, and so gets a 304 that the proxy makes. */
  isKnownTo({ validators, request }: Read): boolean {
    if (validators === undefined || this.isConditional || this.head.status !== 200) return false
    return isNotModified(request.head, tagOf(this.head.fields))
  }

  /** Undefined where the read may have this response. */
  unsharedFor({ validators, request }: Read, isLeader = false): Unshared | undefined {
    if (validators !== undefined && !this.isConditional && needsValidators(this.head, request.head))
      return { reason: 'vary', names: VALIDATORS }
    return isLeader ? undefined : unsharedFor(request, this.decision)
  }

  headForLeader(leader: RequestHead, cacheStatus: string, isKnown: boolean): OutgoingHead {
    return this.#outgoing(fieldsToRelay(this.head, leader), cacheStatus, isKnown)
  }

  /** `age` is the seconds for which the response has been held. */
  headForFollower(follower: RequestHead, cacheStatus: string, isKnown: boolean, age?: number): OutgoingHead {
    let prepared = isKnown ? this.#notModified : this.#full
    const credentialNames = follower.hidesScope ? uncommonCredentialsIn(follower.fields) : ''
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
      const value = source && follower.fields.get(source)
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

/** RFC 9111 section 5.1: the age that the origin gave, plus the time spent here. */
function aged(fields: Fields, seconds: number): Fields {
  const given = /^\d{1,10}$/.exec(fields.get('age') ?? '')?.[0] ?? 0
  const rest = fields.filter((name) => name !== 'age')
  rest.add('age', String(Number(given) + seconds))
  return rest
}
