// HTTP's three forms of a date (RFC 9110 section 5.6.7). `Date.parse` alone would take `0` for the year 2000.

const [DAY, MONTH, TIME] = ['(?:mon|tue|wed|thu|fri|sat|sun)', '(?<month>[a-z]{3})', '(?<time>\\d\\d:\\d\\d:\\d\\d)']
const FORMS = [
  `${DAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `${DAY}[a-z]{3,6}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `${DAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'))

/** In milliseconds since 1970. Undefined for any other text. */
export function parseDate(text: string | undefined, now: number): number | undefined {
  const { day, month, year = '', time } = FORMS.map((form) => form.exec(text ?? '')).find(Boolean)?.groups ?? {}
  // Two digits stand for the latest such year that is at most 50 years ahead.
  const latest = new Date(now).getUTCFullYear() + 50
  const fullYear = year.length === 2 ? latest - ((latest - Number(year)) % 100) : year
  const parsed = day && Date.parse(`${day} ${month} ${fullYear} ${time} GMT`)
  return typeof parsed === 'number' && !Number.isNaN(parsed) ? parsed : undefined
}
