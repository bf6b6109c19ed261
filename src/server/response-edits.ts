// What `responseHeaders` does. It is the last step before a client, so the sharing rules have seen the origin's headers.
import type { OutgoingHead } from '../body/client.js'
import { type HeaderMap, isFixedInResponse, setBy } from '../config/header-maps.js'
import { Fields, type Pair } from '../http/fields.js'
import { type NameTest, nameTest } from '../key/names.js'

const byMap = new WeakMap<HeaderMap, ResponseEdits>()

export class ResponseEdits {
  readonly added: readonly Pair[]
  readonly #isNamed: NameTest
  /** A crowd has one head, and must go on sharing its prepared bytes. */
  readonly #edited = new WeakMap<OutgoingHead, OutgoingHead>()

  static of(map: HeaderMap | undefined): ResponseEdits | undefined {
    if (map && !byMap.has(map)) byMap.set(map, new ResponseEdits(map))
    return map && byMap.get(map)
  }

  private constructor(map: HeaderMap) {
    this.added = setBy(map)
    this.#isNamed = nameTest(Object.keys(map))
  }

  readonly keeps: NameTest = (name) => !this.#isNamed(name) || isFixedInResponse(name)

  /** The length stays last. */
  apply(head: OutgoingHead): OutgoingHead {
    let edited = this.#edited.get(head)
    if (!edited) {
      const headers = [...this.added.flat(), ...Fields.from(head.headers).filter(this.keeps).list]
      edited = { ...head, headers, wire: undefined }
      this.#edited.set(head, edited)
    }
    return edited
  }
}
