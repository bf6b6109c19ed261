import type { Fields } from '../policy/fields.js'
import type { RequestHead } from '../policy/request.js'
import { endToEnd, type ResponseHead } from '../policy/response.js'
import { type Terms, withoutLeaderFields } from '../policy/sharing.js'
import type { Provenance } from '../telemetry/access-log.js'
import type { Body } from './body.js'
import { type OutgoingHead, outgoingHead } from './client.js'

/** A response, the terms on which it is shared, and its head as each kind of waiter gets it. */
export class Answer {
  readonly head: ResponseHead
  readonly terms: Terms
  readonly body: Body
  readonly provenance: Provenance
  /** Followers come in runs that get the same head, so it is prepared once a run. */
  #prepared: { cacheStatus: string; age: number | undefined; head: OutgoingHead } | undefined

  constructor(head: ResponseHead, terms: Terms, body: Body, provenance: Provenance) {
    this.head = head
    this.terms = terms
    this.body = body
    this.provenance = provenance
  }

  headForLeader(cacheStatus: string): OutgoingHead {
    return this.#outgoing(endToEnd(this.head.fields), cacheStatus)
  }

  /** `age` is the seconds for which the answer has been held. */
  headForFollower(follower: RequestHead, cacheStatus: string, age?: number): OutgoingHead {
    if (this.#prepared?.cacheStatus !== cacheStatus || this.#prepared.age !== age) {
      const shared = withoutLeaderFields(endToEnd(this.head.fields), this.terms)
      const fields = age === undefined ? shared : aged(shared, age)
      this.#prepared = { cacheStatus, age, head: this.#outgoing(fields, cacheStatus) }
    }
    const { head } = this.#prepared
    if (this.terms.echoes.length === 0) return head
    const own = this.terms.echoes.flatMap(({ name, source }) => {
      const value = source && follower.fields.get(source)
      return value ? [name, value] : []
    })
    return { ...head, headers: [...own, ...head.headers], wire: undefined }
  }

  #outgoing(fields: Fields, cacheStatus: string): OutgoingHead {
    const { head, body } = this
    const isMeasured = head.hasBody && body.isComplete && !body.trailers
    return outgoingHead(head, fields, cacheStatus, head.length ?? (isMeasured ? body.size : undefined))
  }
}

/** RFC 9111 section 5.1: the age that the origin gave, plus the time spent here. */
function aged(fields: Fields, seconds: number): Fields {
  const given = /^\d{1,10}$/.exec(fields.get('age') ?? '')?.[0] ?? 0
  const rest = fields.filter((name) => name !== 'age')
  rest.add('age', String(Number(given) + seconds))
  return rest
}
