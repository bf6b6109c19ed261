// The ids by which tags are purged, and when each was last forgotten.
import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { inAnyCase, tagsIn } from '../http/tags.js'
import type { Request } from '../key/request.js'
import { hostnameOf } from '../routing/router.js'
import { WriteTimes } from './write-times.js'

/** An operator forgets a tag on all hosts. No host has a space in it. */
export function tagIdsOnAllHosts(tags: readonly string[]): string[] {
  return tags.map((tag) => ` ${tag}`)
}

/** A write forgets a tag on its own host. In the plugin one copy can serve several, so the Host that the origin sees counts too. */
export function tagIdsOnHostOf({ clientHost, head }: Request, tags: readonly string[]): string[] {
  const hosts =
    clientHost === undefined ? [head.host] : [clientHost, head.toUpstream.get('x-forwarded-host') ?? head.host]
  return [...new Set(hosts.map((host) => hostnameOf(host).replaceAll(' ', '') || '-'))].flatMap((host) =>
    tags.map((tag) => `${host} ${tag}`),
  )
}

/** Undefined where the response cannot be held because of its tags. */
export function tagIdsOf(request: Request, response: Fields): string[] | undefined {
  const tags = tagsIn(response)
  return tags?.length ? [...tagIdsOnAllHosts(tags), ...tagIdsOnHostOf(request, tags)].map(detach) : tags
}

const MAX_LOGGED = 10_000

export class ForgottenTags {
  readonly #forgottenAt = new WriteTimes()
  /** The latest purges in their order. The table above knows only the last of each tag. */
  readonly #log: Array<{ id: string; at: number }> = []

  /** Gives all the ids that a response with one of these tags may have. */
  forget(named: readonly string[]): string[] {
    const ids = named.flatMap((id) => [id, inAnyCase(id)])
    const at = performance.now()
    this.#forgottenAt.note(ids, at)
    for (const id of ids) if (this.#log.push({ id, at }) > MAX_LOGGED) this.#log.splice(0, MAX_LOGGED / 2)
    return ids
  }

  /** When one of a response's tags was first forgotten since its fetch began. Undefined if none has been. */
  forgottenSince(beganAfter: number, request: Request, response: Fields): number | undefined {
    if (this.#forgottenAt.isQuietSince(beganAfter)) return undefined
    const ids = tagIdsOf(request, response)?.filter((id) => this.#forgottenAt.endOf(id) >= beganAfter)
    if (!ids?.length) return undefined
    const isLogWhole = this.#log.length < MAX_LOGGED / 2 || (this.#log[0]?.at ?? 0) < beganAfter
    const named = new Set(ids)
    return (isLogWhole && this.#log.find(({ id, at }) => at >= beganAfter && named.has(id))?.at) || beganAfter
  }
}
