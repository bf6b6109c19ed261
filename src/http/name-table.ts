// Remembers what was worked out for each header name, or for another short text that keeps coming back. Real traffic
// has few of them, and a client that invents more only empties the table.
import { detach } from './digest.js'

const SLOTS = 256
const MAX_NAMES = 1000
const MAX_LENGTH = 64

export class NameTable<Value> {
  readonly #compute: (name: string) => Value
  readonly #all = new Map<string, { name: string; value: Value }>()
  /** A name from the wire is a new string, which a Map would have to hash. Comparing it with a likely one is cheaper. */
  readonly #likely = new Array<{ name: string; value: Value } | undefined>(SLOTS).fill(undefined)

  constructor(compute: (name: string) => Value) {
    this.#compute = compute
  }

  get(name: string): Value {
    const { length } = name
    const slot =
      (length * 29 + name.charCodeAt(0) * 7 + name.charCodeAt(length - 1) + name.charCodeAt(length - 2) * 3) &
      (SLOTS - 1)
    const likely = this.#likely[slot]
    if (likely !== undefined && likely.name === name) return likely.value
    if (length > MAX_LENGTH) return this.#compute(name)
    if (this.#all.size >= MAX_NAMES) this.#all.clear()
    const entry = this.#all.get(name) ?? this.#add(detach(name))
    this.#likely[slot] = entry
    return entry.value
  }

  #add(name: string): { name: string; value: Value } {
    const entry = { name, value: this.#compute(name) }
    this.#all.set(name, entry)
    return entry
  }
}
