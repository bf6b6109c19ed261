import { isWithin } from '../http/path.js'
import { needsCompaction } from '../singleflight/compaction.js'

/** What a path names, whatever its spelling, query or user. */
export interface Resource {
  readonly path: string
  /** How forgets refer to it. */
  readonly id: string
  /** Other ids, which refer to it when a forget has them all. */
  readonly parts?: readonly string[] | undefined
}

export type Selection = { resources: readonly string[] } | { prefix: string }

/** Lets a write find what it must forget without looking at anything else. */
export class ResourceIndex<Item extends { readonly resource: Resource }> {
  /** Most paths have one item, which needs no set. */
  #items = new Map<string, Item | Set<Item>>()

  add(item: Item): void {
    const { id, parts } = item.resource
    this.#add(id, item)
    if (parts?.[0]) this.#add(parts[0], item)
  }

  delete(item: Item): void {
    const { id, parts } = item.resource
    this.#delete(id, item)
    if (parts?.[0]) this.#delete(parts[0], item)
  }

  select(selection: Selection): Item[] {
    const isSelected = ({ resource: { id, path, parts } }: Item): boolean =>
      'prefix' in selection
        ? isWithin(path, selection.prefix)
        : !parts || selection.resources.includes(id) || parts.every((part) => selection.resources.includes(part))
    let found: Set<Item> | undefined
    for (const id of 'prefix' in selection ? this.#items.keys() : selection.resources) {
      const items = this.#items.get(id)
      if (!items) continue
      for (const item of items instanceof Set ? items : [items]) {
        found ??= new Set()
        if (isSelected(item)) found.add(item)
      }
    }
    return found ? [...found] : []
  }

  #add(id: string, item: Item): void {
    const items = this.#items.get(id)
    if (items instanceof Set) items.add(item)
    else this.#items.set(id, items ? new Set([items, item]) : item)
  }

  #delete(id: string, item: Item): void {
    const items = this.#items.get(id)
    if (items instanceof Set ? items.delete(item) && items.size === 0 : items === item) this.#items.delete(id)
    else if (items instanceof Set && needsCompaction(items)) this.#items.set(id, new Set(items))
    if (needsCompaction(this.#items)) this.#items = new Map(this.#items)
  }
}
