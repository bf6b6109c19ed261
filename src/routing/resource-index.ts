import { isWithin } from '../http/path.js'
import { needsCompaction } from '../singleflight/compaction.js'

/** What a path names, whatever its spelling, query or user. */
export interface Resource {
  readonly path: string
  /** How forgets refer to it. */
  readonly id: string
}

export type Selection = { resources: readonly string[] } | { prefix: string }

/** Lets a write find what it must forget without looking at anything else. */
export class ResourceIndex<Item extends { readonly resource: Resource }> {
  /** Most paths have one item, which needs no set. */
  #items = new Map<string, Item | Set<Item>>()

  select(selection: Selection): Item[] {
    const found: Item[] = []
    for (const id of 'prefix' in selection ? this.#items.keys() : selection.resources) {
      const items = this.#items.get(id)
      for (const item of items instanceof Set ? items : items ? [items] : [])
        if (!('prefix' in selection) || isWithin(item.resource.path, selection.prefix)) found.push(item)
    }
    return found
  }

  add(item: Item): void {
    const { id } = item.resource
    const items = this.#items.get(id)
    if (items instanceof Set) items.add(item)
    else this.#items.set(id, items ? new Set([items, item]) : item)
  }

  delete(item: Item): void {
    const { id } = item.resource
    const items = this.#items.get(id)
    if (items instanceof Set ? items.delete(item) && items.size === 0 : items === item) this.#items.delete(id)
    else if (items instanceof Set && needsCompaction(items)) this.#items.set(id, new Set(items))
    if (needsCompaction(this.#items)) this.#items = new Map(this.#items)
  }
}
