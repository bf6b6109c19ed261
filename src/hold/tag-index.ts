// Which held responses have a tag, and when each tag was last forgotten.
import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { tagsIn } from '../http/tags.js'
import type { Request } from '../key/request.js'
import { hostnameOf } from '../routing/router.js'
import type { Entry } from './entry.js'
import { WriteTimes } from './write-times.js'

/** An operator forgets a tag on all hosts, and a write on its own. No host has a space in it. */
export function tagId(tag: string, write?: Request): string {
  return `${write ? hostnameOf(write.clientHost ?? write.head.host) || '-' : ''} ${tag}`
}

/** Undefined where the response cannot be held because of its tags. */
export function tagIdsOf(request: Request, response: Fields): string[] | undefined {
  return tagsIn(response)?.flatMap((tag) => [detach(tagId(tag)), detach(tagId(tag, request))])
}

export class TagIndex {
  readonly #entries = new Map<string, Set<Entry>>()
  readonly #forgottenAt = new WriteTimes()

  add(entry: Entry): void {
    for (const id of entry.parts.tags) this.#entries.set(id, (this.#entries.get(id) ?? new Set<Entry>()).add(entry))
  }

  delete(entry: Entry): void {
    for (const id of entry.parts.tags) {
      const entries = this.#entries.get(id)
      if (entries?.delete(entry) && entries.size === 0) this.#entries.delete(id)
    }
  }

  /** Gives the entries that have these tags. */
  forget(ids: readonly string[]): Entry[] {
    this.#forgottenAt.note(ids, performance.now())
    return ids.flatMap((id) => [...(this.#entries.get(id) ?? [])])
  }

  /** When one of a response's tags was last forgotten, if that was after its fetch began. */
  forgottenSince(beganAfter: number, request: Request, response: Fields): number | undefined {
    if (this.#forgottenAt.isQuietSince(beganAfter)) return undefined
    const last = Math.max(...(tagIdsOf(request, response) ?? []).map((id) => this.#forgottenAt.endOf(id)))
    return last >= beganAfter ? last : undefined
  }
}
