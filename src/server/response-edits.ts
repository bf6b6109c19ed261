// What `responseHeaders` does. It is the last step before a client, so the sharing rules have seen the origin's headers.
import type { OutgoingHead } from '../body/client.js'
import { type HeaderMap, isFixedInResponse, setBy } from '../config/header-maps.js'
import { controlsCaches } from '../http/cache-control.js'
import { Fields, type Pair } from '../http/fields.js'
import { type NameTest, nameTest } from '../key/names.js'

const byMap = new WeakMap<HeaderMap, ResponseEdits>()

export class ResponseEdits {
  readonly added: readonly Pair[]
  readonly #map: HeaderMap
  readonly #isNamed: NameTest
  #forErrors: ResponseEdits | undefined
  /** A crowd has one head, and must go on sharing its prepared bytes. */
  readonly #edited = new WeakMap<OutgoingHead, OutgoingHead>()

  static of(map: HeaderMap | undefined): ResponseEdits | undefined {
    if (map && !byMap.has(map)) byMap.set(map, new ResponseEdits(map))
    return map && byMap.get(map)
  }

  private constructor(map: HeaderMap) {
    this.#map = map
    this.added = setBy(map)
    this.#isNamed = nameTest(Object.keys(map))
  }

  readonly keeps: NameTest = (name) => !this.#isNamed(name) || isFixedInResponse(name)

  /** A map that sets how long a site's responses may be kept does not mean its errors. They may not be kept at all. */
  get forErrors(): ResponseEdits {
    const isAboutCaches = (name: string): boolean => controlsCaches(name) || nameTest([name])('cache-control')
    const names = Object.keys(this.#map).filter(isAboutCaches)
    const removed = Object.fromEntries(names.map((name) => [name, null]))
    this.#forErrors ??=
      names.length > 0 ? new ResponseEdits({ ...this.#map, ...removed, 'cache-control': 'no-store' }) : this
    return this.#forErrors
  }

  /** The length stays last. */
  apply(head: OutgoingHead): OutgoingHead {
    let edited = this.#edited.get(head)
    if (!edited) {
      const fields = Fields.from(head.headers)
      const { added, keeps } =
        head.status >= 500 || fields.get('proxy-status')?.includes('error=') ? this.forErrors : this
      const headers = [...added.flat(), ...fields.filter(keeps).list]
      edited = { ...head, headers, wire: undefined }
      this.#edited.set(head, edited)
    }
    return edited
  }
}
