// A client puts ranges together, so once the origin has shown another version of a URL, no part of the old one may follow.
import { LRUCache } from 'lru-cache'
import type { News } from '../fleet/messages.js'
import { digest } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import type { Read } from '../route/route.js'
import { tagOf } from '../sharing/revalidation.js'

const MAX_URLS = 10_000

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

  note(read: Read, head: ResponseHead, since: number): void {
    if (!this.#concerns(head) || (head.status === 304 && !head.fields.has('etag'))) return
    const [url, validator] = [urlOf(read), validatorOf(head)]
    const known = this.#byUrl.get(url)
    if (known ? known.since > since : head.status !== 206) return
    this.#byUrl.set(url, { validator, since })
    if (validator !== known?.validator) this.#tellOthers({ version: { url, validator } })
  }

  hear({ url, validator }: NonNullable<News['version']>): void {
    this.#byUrl.set(url, { validator, since: performance.now() })
  }

  /** For a held response. A range whose URL has been dropped from the table may be of any version. */
  isLatest(read: Read, head: ResponseHead): boolean {
    if (!this.#concerns(head)) return true
    const known = this.#byUrl.get(urlOf(read))
    return known ? known.validator === validatorOf(head) : head.status !== 206
  }

  #concerns({ status }: ResponseHead): boolean {
    return status === 206 || (this.#byUrl.size > 0 && (status === 200 || status === 304))
  }
}

function urlOf({ route, request }: Read): string {
  return digest(`${route.id} ${request.head.host} ${route.keys.targetOf(request)}`)
}

function validatorOf({ fields }: ResponseHead): string {
  return digest(tagOf(fields) ?? fields.get('last-modified') ?? '')
}
