// Remembers what was worked out for each header name, or for another short text that keeps coming back. Real traffic
// has few of them, and a client that invents more only empties the table.
import { detach } from './digest.js'

const SLOTS = 256
const MAX_NAMES = 1000
const MAX_LENGTH = 64

interface Entry<Value> {
  readonly name: string
  readonly value: Value
}

export class NameTable<Value> {
  readonly #compute: (name: string) => Value
  readonly #all = new Map<string, Entry<Value>>()
  /** A name from the wire is a new string, which a Map would have to hash. Comparing it with a likely one is cheaper. */
  readonly #likely = new Array<Entry<Value> | undefined>(SLOTS).fill(undefined)

  constructor(compute: (name: string) => Value) {
    this.#compute = compute
  }

  get(name: string): Value {
    const { length } = name
    const slot = slotOf(length, name.charCodeAt(0), name.charCodeAt(length - 2), name.charCodeAt(length - 1))
    const likely = this.#likely[slot]
    return (likely !== undefined && likely.name === name ? likely : this.#find(name, slot)).value
  }

  /** For a name in latin1. A likely one is not decoded, which would take a call into Node's native code. */
  entryFor(bytes: Buffer): Entry<Value> {
    const { length } = bytes
    const slot = slotOf(length, bytes[0], bytes[length - 2], bytes[length - 1])
    const likely = this.#likely[slot]
    let at = 0
    if (likely?.name.length === length) while (at < length && likely.name.charCodeAt(at) === bytes[at]) at++
    return likely?.name.length === at && at === length ? likely : this.#find(bytes.toString('latin1'), slot)
  }

  #find(name: string, slot: number): Entry<Value> {
    if (name.length > MAX_LENGTH) return { name, value: this.#compute(name) }
    if (this.#all.size >= MAX_NAMES) this.#all.clear()
    const entry = this.#all.get(name) ?? this.#add(detach(name))
    this.#likely[slot] = entry
    return entry
  }

  #add(name: string): Entry<Value> {
    const entry = { name, value: this.#compute(name) }
    this.#all.set(name, entry)
    return entry
  }
}

function slotOf(length: number, first = 0, lastButOne = 0, last = 0): number {
  return (length * 29 + first * 7 + last + lastButOne * 3) & (SLOTS - 1)
}
