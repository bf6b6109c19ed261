// A client puts ranges together, so once the origin has shown another version of a URL, no part of the old one may follow.
import { LRUCache } from 'lru-cache'
import type { SharedResponse } from '../body/shared-response.js'
import type { News } from '../fleet/messages.js'
import { codingOf } from '../http/content-coding.js'
import { digest } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import type { Read } from '../route/route.js'
import { tagOf } from '../sharing/revalidation.js'

const MAX_URLS = 10_000
/** One client changes these between its requests for one file. */
const OF_THE_ASKING = /^(range|if-.*|accept|accept-encoding|cache-control|pragma|sec-fetch-.*)$/

type Versioned = Pick<SharedResponse, 'head' | 'decision'>

export class RangeVersions {
  /** Only URLs that have been answered with a range. `since` is when the fetch that showed the validator began. */
  readonly #byUrl = new LRUCache<string, { validator: string; since: number }>({
    maxSize: MAX_URLS,
    sizeCalculation: () => 1,
  })
  readonly #tellOthers: (news: News) => void

  constructor(tellOthers: (news: News) => void) {
    this.#tellOthers = tellOthers
  }

  /** `isCut` says that the proxy has answered with a range of this response. */
  note(read: Read, response: Versioned, since: number, isCut = false): void {
    const { head } = response
    const isRange = isCut || head.status === 206
    if (!(isRange || this.#concerns(head)) || (head.status === 304 && !head.fields.has('etag'))) return
    const [url, validator] = [representationOf(read, response), validatorOf(head)]
    const known = this.#byUrl.get(url)
    if (known ? known.since > since : !isRange) return
    this.#byUrl.set(url, { validator, since })
    if (validator !== known?.validator)
      this.#tellOthers({ version: { url, validator, age: performance.now() - since } })
  }

  hear({ url, validator, age = 0 }: NonNullable<News['version']>): void {
    this.#byUrl.set(url, { validator, since: Math.max(performance.now() - age, this.#byUrl.get(url)?.since ?? 0) })
  }

  /**
   * For a held response. It may be newer than the table, which hears of a URL only with its first range. A range whose URL
   * has been dropped from the table may be of any version.
   */
  isLatest(read: Read, response: Versioned, since: number): boolean {
    const { head } = response
    if (!this.#concerns(head)) return true
    const known = this.#byUrl.get(representationOf(read, response))
    return known ? known.validator === validatorOf(head) || since > known.since : head.status !== 206
  }

  #concerns({ status }: ResponseHead): boolean {
    return status === 206 || (this.#byUrl.size > 0 && (status === 200 || status === 304))
  }
}

/** Each user, language and coding of a URL has ETags of its own, which say nothing of the others'. */
function representationOf({ route, request }: Read, { head, decision }: Versioned): string {
  const { keyed, scope } = request.head
  const headers = keyed.filter((_, i) => !OF_THE_ASKING.test(keyed[i - (i % 2)] as string))
  // A 304 does not name its coding, so it goes by what the request accepts.
  const isCoded = head.status === 304 ? request.head.toUpstream.has('accept-encoding') : codingOf(head.fields) !== ''
  return digest(JSON.stringify([route.id, route.keys.targetOf(request), headers, scope, decision.variant, isCoded]))
}

function validatorOf({ fields }: ResponseHead): string {
  return digest(tagOf(fields) ?? fields.get('last-modified') ?? '')
}
