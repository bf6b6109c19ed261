import type { Fields } from '../policy/fields.js'
import type { RequestHead } from '../policy/request-head.js'
import { fieldsToRelay, type ResponseHead } from '../policy/response.js'
import { type SharingDecision, withoutLeaderFields } from '../policy/sharing.js'
import type { FetchIds } from '../telemetry/access-log.js'
import type { Body } from './body.js'
import { type OutgoingHead, outgoingHead } from './client.js'

/** A response, the decision on who may have it, and its head as each kind of waiter gets it. */
export class SharedResponse {
  readonly head: ResponseHead
  readonly decision: SharingDecision
  readonly body: Body
  readonly fetchIds: FetchIds
  /** Followers come in runs that get the same head, so it is prepared once a run. */
  #prepared: { cacheStatus: string; age: number | undefined; head: OutgoingHead } | undefined

  constructor(head: ResponseHead, decision: SharingDecision, body: Body, fetchIds: FetchIds) {
    this.head = head
    this.decision = decision
    this.body = body
    this.fetchIds = fetchIds
  }

  headForLeader(cacheStatus: string): OutgoingHead {
    return this.#outgoing(fieldsToRelay(this.head), cacheStatus)
  }

  /** `age` is the seconds for which the answer has been held. */
  headForFollower(follower: RequestHead, cacheStatus: string, age?: number): OutgoingHead {
    if (this.#prepared?.cacheStatus !== cacheStatus || this.#prepared.age !== age) {
      const shared = withoutLeaderFields(fieldsToRelay(this.head), this.decision)
      const fields = age === undefined ? shared : aged(shared, age)
      this.#prepared = { cacheStatus, age, head: this.#outgoing(fields, cacheStatus) }
    }
    const { head } = this.#prepared
    if (this.decision.echoes.length === 0) return head
    const own = this.decision.echoes.flatMap(({ name, source }) => {
      const value = source && follower.fields.get(source)
      return value ? [name, value] : []
    })
    return { ...head, headers: [...own, ...head.headers], wire: undefined }
  }

  #outgoing(fields: Fields, cacheStatus: string): OutgoingHead {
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
