// Durations, sizes and rates, as people and other tools write them.
import { type Kind, numberIn, type Scalar, textual } from './kind.js'

/** The largest comes first. Each has the name that is printed, and a pattern for all that are read. */
type Units = ReadonlyArray<readonly [name: string, factor: number, spellings: RegExp]>

const TIME_UNITS: Units = [
  ['d', 86_400_000, /^(d|days?)$/],
  ['h', 3_600_000, /^(h|hrs?|hours?)$/],
  ['m', 60_000, /^(m|mins?|minutes?)$/],
  ['s', 1000, /^(s|secs?|seconds?)$/],
  ['ms', 1, /^(ms|msecs?|millis|milliseconds?)$/],
]

/** A letter alone is a power of two, as in nginx. */
const SIZE_UNITS: Units = [
  ['GiB', 2 ** 30, /^g(ib?)?$/],
  ['MiB', 2 ** 20, /^m(ib?)?$/],
  ['KiB', 2 ** 10, /^k(ib?)?$/],
  ['GB', 1e9, /^gb$/],
  ['MB', 1e6, /^mb$/],
  ['kB', 1e3, /^kb$/],
  ['B', 1, /^(b|bytes?)$/],
]

/** Node's timers overflow a little above this. */
export const MAX_DURATION = 24 * 86_400_000

/** Not a number unless the text is `maxTerms` amounts at most, each with a smaller unit than the one before. */
function sumOf(text: string, units: Units, maxTerms: number): number {
  const terms = [...text.toLowerCase().matchAll(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/gy)]
  const factors = terms.map(
    ([, , unit = '']) => units.find(([, , spellings]) => spellings.test(unit))?.[1] ?? Number.NaN,
  )
  const isWhole = terms.map(([term]) => term).join('').length === text.length && terms.length > 0
  const isFalling = factors.every((factor, i) => factor < (factors[i - 1] ?? Number.POSITIVE_INFINITY))
  if (!isWhole || !isFalling || terms.length > maxTerms) return Number.NaN
  return Math.round(terms.reduce((sum, [, amount], i) => sum + Number(amount) * (factors[i] as number), 0))
}

function shownIn(units: Units): (value: number) => unknown {
  return (value) => {
    const [name, factor] = units.find(([, size]) => value % size === 0) ?? ['', 1]
    return value === 0 ? 0 : `${value / factor}${name}`
  }
}

/** In milliseconds. A bare number is refused: it could mean seconds as well. */
export function duration(min: 0 | 1): Kind<Scalar, number> {
  return {
    ...textual('duration', `a duration with its unit, such as 500ms, 2s or 1m30s, from ${min}ms to 24d`, (text) => {
      const value = numberIn(text) === 0 ? 0 : sumOf(text, TIME_UNITS, TIME_UNITS.length)
      return value >= min && value <= MAX_DURATION ? value : undefined
    }),
    show: shownIn(TIME_UNITS),
    hint(text) {
      if (/^(0[a-z]*|off|none|false|never)$/i.test(text))
        return 'This limit cannot be turned off. Write 24d for the longest.'
      return numberIn(text) > 0 ? `Write ${text}s or ${text}ms.` : undefined
    },
  }
}

/** In bytes. */
export const size: Kind<Scalar, number> = {
  ...textual('size', 'a size above zero, such as 512KiB, 8MiB or 1GB', (text) => {
    const value = Number.isInteger(numberIn(text)) ? numberIn(text) : sumOf(text, SIZE_UNITS, 1)
    return value >= 1 && value <= 2 ** 40 ? value : undefined
  }),
  show: shownIn(SIZE_UNITS),
}

/** So many in each period, which is in milliseconds. */
export interface Rate {
  count: number
  period: number
}

/** nginx writes `10r/s`. */
export const rate: Kind<Scalar, Rate> = {
  ...textual('rate', 'a number for a period of up to 24d, such as 10/s, 600/m, 5000/h or 100/10s', (text) => {
    const [, count = '', length = ''] = /^(\d{1,9})\s*r?\s*(?:\/|per )\s*(.+)$/i.exec(text) ?? []
    const period = sumOf(length.replace(/^(?=[a-z])/i, '1'), TIME_UNITS, TIME_UNITS.length)
    return Number(count) > 0 && period > 0 && period <= MAX_DURATION ? { count: Number(count), period } : undefined
  }),
  show: ({ count, period }) => `${count}/${String(shownIn(TIME_UNITS)(period)).replace(/^1(?=[a-z])/, '')}`,
  hint: (text) => (numberIn(text) > 0 ? `Write ${text}/s or ${text}/m.` : undefined),
}
