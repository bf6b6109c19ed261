// The places in which two bodies may differ and still be the same answer: the time of day, ids, and named members.
//
// Bodies are read as latin1, and each excused place becomes a character that latin1 lacks. So nothing in a body can
// pass for one. No pattern looks further than REACH, so a body is read window by window, in linear time.

import type { Fields } from '../http/fields.js'
import { STEP } from '../http/steps.js'
import type { NameTest } from '../key/names.js'
import { isId } from '../key/names.js'
import type { Steps } from '../singleflight/steps.js'
import { carriesIds } from './echo.js'

/** The usual names of durations. An id's name is no excuse: queues hand out a `request_id` by which to ask for a job. */
const USUAL_MEMBERS = [
  ...['took', 'took_ms', 'tookMs', 'elapsed', 'elapsed_ms', 'elapsedMs', 'elapsed_time', 'elapsedTime'],
  ...['duration_ms', 'durationMs', 'processing_time_ms', 'processingTimeMs', 'processingTimeMS', 'serverTimeMS'],
  ...['search_time_ms', 'query_time_ms', 'queryTimeMs', 'QTime', 'execution_time_ms', 'executionTimeMs'],
]

/** Response headers that can only name a request or a trace. `X-Transaction-Id` may name what the client asked for. */
const OWN_IDS = new Set([
  ...['requestid', 'x-requestid', 'x-req-id', 'x-amz-request-id', 'x-github-request-id', 'apigw-requestid'],
  ...['traceresponse', 'trace-id', 'traceid', 'x-traceid', 'span-id', 'x-span-id'],
])

const [TIME, ID, VALUE] = ['\u0100', '\u0101', '\u0102']
const NEAR = 60_000
export const MAX_IDS = 16
const ID_TEXT = /^[\w-]{8,128}$/

/** How far a pattern may look behind the place where it matches, and ahead of it. */
const REACH = { behind: 256, ahead: 9000 }

/** In JSON, in JSON that is itself inside a script's string, and in an attribute of HTML. */
const QUOTES: ReadonlyArray<readonly [quote: string, character: string]> = [
  ['"', String.raw`[^"\\]|\\.`],
  [String.raw`\\"`, String.raw`[^"\\]|\\[^"]`],
  ['&(?:quot|#34|#x22);', '[^"&<]|&(?!quot;|#34;|#x22;)'],
]
export const QUOTE = `(?:${QUOTES.map(([quote]) => quote).join('|')})`
export const COLON = String.raw`\s{0,8}:\s{0,8}`
const NUMBER = String.raw`-?\d{1,64}(?:\.\d{1,64})?(?:[eE][+-]?\d{1,8})?`

/** Not where it is a part of a name, such as an upload's. */
const ISO_TIME =
  /(?<![\w/.=-])(\d{4})(-?)(\d\d)\2(\d\d)[T ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,]\d{1,9})?)?(Z|([+-])(\d\d)(?::?(\d\d))?)?(?![\w/]|[.:+-]\w)/g
const HTTP_TIME = /\b(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun), \d\d [A-Z][a-z]{2} \d{4} \d\d:\d\d:\d\d GMT/g
const EPOCH = new RegExp(
  String.raw`(?<!\d)(\d{10}(?:\d{3})?(?:\.\d{1,9})?)(?![\w.-])(?<=${QUOTE}([\w$@.-]{1,64})${QUOTE}${COLON}${QUOTE}?\1)`,
  'g',
)
const TIME_NAME =
  /(^|_)(time|timestamp|date|datetime|ts|at|now|epoch|iat|created|updated|generated|modified)(_(ms|millis|s|secs?|seconds|unix|utc))?$/
/** The answers of Prometheus and Loki. They give the time at which an instant query ran, and statistics of its run. */
const OF_PROMETHEUS = /"resultType"\s{0,8}:\s{0,8}"(vector|matrix|scalar|string|streams)"/
const EVALUATED_AT = new RegExp(
  String.raw`(?<head>"(?:value|histogram|result)"${COLON}\[\s{0,64})(\d{10}(?:\.\d{1,9})?)(?=\s{0,8},)`,
  'g',
)
const STATS = new RegExp(String.raw`"stats"${COLON}\{`)
const MAX_STATS = 16 * 1024
const STATISTIC = /(?<head>:\s{0,8})[\d.e+-]{1,64}/g

/** A match is excused, less its group `head`, if it passes the test. `at` is its place in the body. */
type Rule = readonly [pattern: RegExp, mark: string, test?: (match: RegExpExecArray, at: number) => boolean]

export class Excuses {
  readonly #members: Rule[]

  /** `members` add to the usual ones. */
  constructor(members: readonly string[]) {
    const names = [...USUAL_MEMBERS, ...members].map((name) => name.replace(/[$.]/g, '\\$&')).join('|')
    this.#members = QUOTES.map(([quote, character]) => {
      const value = `${NUMBER}|${quote}(?:${character}){0,4096}${quote}`
      return [new RegExp(`(?<head>${quote}(?:${names})${quote}${COLON})(?:${value})`, 'g'), VALUE]
    })
  }

  /** `ids` are those of this exchange, and `now` is when its response came. */
  *apply(body: Buffer, ids: readonly string[], now: number): Steps<string> {
    const rules = [...this.#members, ...rulesFor(body, ids, now)]
    const pieces: string[] = []
    for (let from = 0; from < body.length; ) {
      const [offset, to] = [Math.max(0, from - REACH.behind), Math.min(from + STEP, body.length)]
      const text = body.toString('latin1', offset, to + REACH.ahead)
      const places = rules.flatMap((rule) => placesIn(text, offset, from, to, rule))
      let masked = ''
      for (const { start, end, mark } of places.sort((a, b) => a.start - b.start)) {
        if (start < from) continue
        masked += text.slice(from - offset, start - offset) + mark
        from = end
      }
      pieces.push(masked + text.slice(from - offset, to - offset))
      from = Math.max(from, to)
      yield
    }
    return pieces.join('')
  }
}

function rulesFor(body: Buffer, ids: readonly string[], now: number): Rule[] {
  const isNear = (time: number): boolean => Math.abs(time - now) <= NEAR
  const rules: Rule[] = [
    [ISO_TIME, TIME, (match) => readingsOf(match, now).some(isNear)],
    [HTTP_TIME, TIME, ([text]) => isNear(Date.parse(text))],
    [EPOCH, TIME, ([text, , name = '']) => (isNear(Number(text)) || isNear(Number(text) * 1000)) && isTimeName(name)],
  ]
  // Only a whole word: an id that a client chose must not hide a part of something else.
  if (ids.length > 0) rules.push([new RegExp(`(?<!\\w)(?:${ids.join('|')})(?!\\w)`, 'g'), ID])
  if (!OF_PROMETHEUS.test(body.toString('latin1', 0, 512))) return rules
  const tail = Math.max(0, body.length - MAX_STATS)
  const stats = body.toString('latin1', tail).search(STATS)
  if (stats !== -1) rules.push([STATISTIC, VALUE, (_, at) => at > tail + stats])
  return [...rules, [EVALUATED_AT, TIME, ([, , seconds]) => isNear(Number(seconds) * 1000)]]
}

/** The excused places whose matches begin between `from` and `to`. `text` is the body from `offset` on. */
function placesIn(
  text: string,
  offset: number,
  from: number,
  to: number,
  [pattern, mark, test]: Rule,
): Array<{ start: number; end: number; mark: string }> {
  const places = []
  // A match may have begun in the last window, behind the last place that was excused there.
  pattern.lastIndex = Math.max(0, from - offset - REACH.behind / 2)
  for (let match = pattern.exec(text); match && offset + match.index < to; match = pattern.exec(text)) {
    const at = offset + match.index
    if (test?.(match, at) !== false)
      places.push({ start: at + (match.groups?.head?.length ?? 0), end: at + match[0].length, mark })
  }
  return places
}

/** Without a zone a time is in UTC, or else in the zone of the origin, which can only be guessed to be ours. */
function readingsOf(match: RegExpExecArray, now: number): number[] {
  const at = (group: number): number => Number(match[group] ?? 0)
  if (at(3) > 12 || at(4) > 31 || at(5) > 24 || at(6) > 59 || at(7) > 60) return []
  const time = Date.UTC(at(1), at(3) - 1, at(4), at(5), at(6), at(7))
  if (!match[8]) return [time, time + 60_000 * new Date(now).getTimezoneOffset()]
  return [time - (match[9] === '-' ? -60_000 : 60_000) * (60 * at(10) + at(11))]
}

function isTimeName(name: string): boolean {
  return TIME_NAME.test(
    name
      .replace(/([a-z])([A-Z])/g, '$1_$2')
      .toLowerCase()
      .replace(/[$@.-]/g, '_'),
  )
}

/** The ids in these id headers, and the trace and span ids inside them. The longest come first. */
export function idsIn(request: Fields, response: Fields): string[] {
  const valuesIn = (fields: Fields, test: NameTest): string[] =>
    fields.names.flatMap((name, i) => (test(name) ? fields.valueAt(i) : []))
  const values = [...valuesIn(request, carriesIds), ...valuesIn(response, (name) => isId(name) || OWN_IDS.has(name))]
  const parts = values.flatMap((value) => [...value.split(/[^\w-]+/, 8), ...(value.match(/[\da-f]{16,32}/gi) ?? [])])
  // Words such as `Sampled` or `database` stand in these headers too.
  const ids = parts.filter((part) => isIdText(part) && /\d/.test(part))
  return [...new Set(ids)].slice(0, MAX_IDS).sort((a, b) => b.length - a.length)
}

export function isIdText(text: string): boolean {
  return ID_TEXT.test(text)
}
