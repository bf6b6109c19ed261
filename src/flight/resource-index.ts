import { digest, shorten } from '../policy/digest.js'
import { isWithin } from '../policy/path.js'
import { needsCompaction } from '../singleflight/compaction.js'

/** What a path names, whatever its spelling, query or user. */
export interface Resource {
  readonly path: string
  /** How forgets refer to it. */
  readonly id: string
}

/** Ids that reach the coordinator are digests, since a path can hold a secret. A lone process saves that work. */
export function resourceId(path: string, isShared: boolean): string {
  return isShared ? digest(path) : shorten(path)
}

export type Selection = { resources: readonly string[] } | { prefix: string }

/** Lets a write find what it must forget without looking at anything else. */
export class ResourceIndex<Item extends { readonly resource: Resource }> {
  #items = new Map<string, Set<Item>>()

  at(resource: Resource): ReadonlySet<Item> | undefined {
    return this.#items.get(resource.id)
  }

  add(item: Item): void {
    const items = this.#items.get(item.resource.id)
    if (items) items.add(item)
    else this.#items.set(item.resource.id, new Set<Item>().add(item))
  }

  delete(item: Item): void {
    const items = this.#items.get(item.resource.id)
    if (!items?.delete(item)) return
    if (items.size === 0) this.#items.delete(item.resource.id)
    else if (needsCompaction(items)) this.#items.set(item.resource.id, new Set(items))
    if (needsCompaction(this.#items)) this.#items = new Map(this.#items)
  }

  select(selection: Selection): Item[] {
    if ('resources' in selection) return selection.resources.flatMap((id) => [...(this.#items.get(id) ?? [])])
    return [...this.#items.values()].flatMap((items) =>
      [...items].filter((item) => isWithin(item.resource.path, selection.prefix)),
    )
  }
}
