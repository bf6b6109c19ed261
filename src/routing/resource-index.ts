import { needsCompaction } from '../singleflight/compaction.js'

/** What a path names, whatever its spelling, query or user. */
export interface Resource {
  readonly path: string
  /** How forgets refer to it. */
  readonly id: string
}

/** Lets a write or a purge find what it names without looking at anything else. An item may stand under several ids. */
export class Index<Item extends object> {
  /** Most ids have one item, which needs no set. */
  #items = new Map<string, Item | Set<Item>>()

  /** Whoever goes through these slowly may meet items that have been added or deleted meanwhile. */
  of(id: string): Iterable<Item> {
    const items = this.#items.get(id)
    return items instanceof Set ? items : items ? [items] : []
  }

  add(id: string, item: Item): void {
    const items = this.#items.get(id)
    if (items instanceof Set) items.add(item)
    else this.#items.set(id, items && items !== item ? new Set([items, item]) : item)
  }

  delete(id: string, item: Item): void {
    const items = this.#items.get(id)
    if (items instanceof Set ? items.delete(item) && items.size === 0 : items === item) this.#items.delete(id)
    else if (items instanceof Set && needsCompaction(items)) this.#items.set(id, new Set(items))
    if (needsCompaction(this.#items)) this.#items = new Map(this.#items)
  }
}
