// Seeded draws. Mulberry32 is small, and good enough to choose among test cases.

export function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1)
  const next = () => {
    state = (state + 0x6d2b79f5) | 0
    let mixed = Math.imul(state ^ (state >>> 15), state | 1)
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61)
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32
  }
  const between = (least, most) => least + Math.floor(next() * (most - least + 1))
  return {
    next,
    between,
    chance: (odds) => next() < odds,
    pick: (items) => items[between(0, items.length - 1)],
    /** Up to `count` different items. One that the list repeats is the likelier for it. */
    some: (items, count) => [...new Set(Array.from({ length: count }, () => items[between(0, items.length - 1)]))],
  }
}
