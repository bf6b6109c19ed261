const EMPTY: readonly never[] = []

/**
 * An empty list for one waiting request. Once most lists from one `[]` have outlived a collection, as they do in a
 * burst, V8 makes all later ones in the old generation, and that costs the plugin a quarter of its speed. The command
 * turns this habit off, but a host program's V8 is not ours to tune. V8 keeps no such record of copies.
 */
export function youngList<Item>(): Item[] {
  return EMPTY.slice()
}
