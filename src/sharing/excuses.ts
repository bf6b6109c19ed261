// The places in which two bodies may differ and still be the same answer: the time of day, ids, and named members.
//
// Bodies are read as latin1, and each excused place becomes a character that latin1 lacks. So nothing in a body can
// pass for one. Every pattern takes linear time.
import type { Fields } from '../http/fields.js'
import { carriesIds } from './echo.js'

/** The usual names of durations and of request ids. */
const USUAL_MEMBERS = [
  ...['took', 'took_ms', 'tookMs', 'elapsed', 'elapsed_ms', 'elapsedMs', 'elapsed_time', 'elapsedTime'],
  ...['duration_ms', 'durationMs', 'processing_time_ms', 'processingTimeMs', 'processingTimeMS', 'serverTimeMS'],
  ...['search_time_ms', 'query_time_ms', 'queryTimeMs', 'QTime', 'execution_time_ms', 'executionTimeMs'],
  ...['request_id', 'requestId', 'requestID', 'RequestId', 'req_id', 'reqId', 'correlation_id', 'correlationId'],
  ...['trace_id', 'traceId', 'traceID', 'span_id', 'spanId'],
]

const [TIME, ID, VALUE] = ['\u0100', '\u0101', '\u0102']
const NEAR = 60_000
export const MAX_IDS = 16
const ID_TEXT = /^[\w-]{8,128}$/

/** In JSON, in JSON that is itself inside a script's string, and in an attribute of HTML. */
const QUOTES: ReadonlyArray<readonly [quote: string, content: string]> = [
  ['"', String.raw`[^"\\]*(?:\\.[^"\\]*){0,1024}`],
  [String.raw`\\"`, String.raw`[^"\\]*(?:\\[^"][^"\\]*){0,1024}`],
  ['&(?:quot|#34|#x22);', '[^"&<]*(?:&(?!quot;|#34;|#x22;)[^"&<]*){0,1024}'],
]
const QUOTE = `(?:${QUOTES.map(([quote]) => quote).join('|')})`
const COLON = String.raw`\s{0,8}:\s{0,8}`
const NUMBER = String.raw`-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?`

/** Not where it is a part of a name, such as an upload's. */
const ISO_TIME =
  /(?<![\w/.=-])(\d{4})(-?)(\d\d)\2(\d\d)[T ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,]\d{1,9})?)?(Z|[+-]\d\d(?::?\d\d)?)?(?![\w/]|[.:+-]\w)/g
const HTTP_TIME = /\b(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun), \d\d [A-Z][a-z]{2} \d{4} \d\d:\d\d:\d\d GMT/g
const EPOCH = new RegExp(
  String.raw`(\d{10}(?:\d{3})?(?:\.\d{1,9})?)(?![\w.-])(?<=${QUOTE}([\w$@.-]{1,64})${QUOTE}${COLON}${QUOTE}?\1)`,
  'g',
)
const TIME_NAME =
  /(^|_)(time|timestamp|date|datetime|ts|at|now|epoch|iat|created|updated|generated|modified)(_(ms|millis|s|secs?|seconds|unix|utc))?$/
/** The answers of Prometheus and Loki. They give the time at which an instant query ran, and statistics of its run. */
const OF_PROMETHEUS = /"resultType"\s{0,8}:\s{0,8}"(vector|matrix|scalar|string|streams)"/
const EVALUATED_AT = new RegExp(
  String.raw`(?<="(?:value|histogram|result)"${COLON}\[\s{0,64})\d{10}(?:\.\d{1,9})?(?=\s{0,8},)`,
  'g',
)
const STATS = new RegExp(String.raw`"stats"${COLON}\{[^]{0,16384}$`)
const LAST_MEMBER = new RegExp(
  String.raw`${QUOTE}([A-Za-z_$@][\w$@.-]{0,39})${QUOTE}${COLON}(?:${QUOTE}[^"]*|[\w.+-]*)$`,
)

export class Excuses {
  readonly #members: RegExp

  /** `members` add to the usual ones. */
  constructor(members: readonly string[]) {
    const names = [...USUAL_MEMBERS, ...members].map((name) => name.replace(/[$.]/g, '\\$&')).join('|')
    const forms = QUOTES.map(
      ([quote, content]) => `(${quote}(?:${names})${quote}${COLON})(?:${NUMBER}|${quote}${content}${quote})`,
    )
    this.#members = new RegExp(forms.join('|'), 'g')
  }

  /** `ids` are those of this exchange, and `now` is when its response came. */
  apply(body: string, ids: readonly string[], now: number): string {
    const ifNear = (text: string, ...readings: number[]): string =>
      readings.some((time) => Math.abs(time - now) <= NEAR) ? TIME : text
    const plain = OF_PROMETHEUS.test(body.slice(0, 512))
      ? body
          .replace(STATS, (text) => text.replace(/(?<=:\s*)[\d.e+-]+/g, VALUE))
          .replace(EVALUATED_AT, (text) => ifNear(text, Number(text) * 1000))
      : body
    const masked = plain
      .replace(this.#members, (_, bare, escaped, inHtml) => (bare ?? escaped ?? inHtml) + VALUE)
      .replace(ISO_TIME, (text, year, _dash, month, day, hour, minute, second = '00', zone?: string) => {
        const local = `${year}-${month}-${day}T${hour}:${minute}:${second}`
        // Without a zone it is in UTC, or else in the zone of the origin, which can only be guessed to be ours.
        const zones = zone ? [zone.replace(/^(.\d\d):?(\d\d)?$/, (_, h, m = '00') => `${h}:${m}`)] : ['Z', '']
        return ifNear(text, ...zones.map((each) => Date.parse(local + each)))
      })
      .replace(HTTP_TIME, (text) => ifNear(text, Date.parse(text)))
      .replace(EPOCH, (text, _number, name: string) =>
        isTimeName(name) ? ifNear(text, Number(text), Number(text) * 1000) : text,
      )
    // Only a whole word: an id that a client chose must not hide a part of something else.
    return ids.length === 0 ? masked : masked.replace(new RegExp(`(?<!\\w)(?:${ids.join('|')})(?!\\w)`, 'g'), ID)
  }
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
export function idsIn(...messages: Fields[]): string[] {
  const values = messages.flatMap((fields) =>
    fields.names.flatMap((name, i) => (carriesIds(name) ? fields.valueAt(i) : [])),
  )
  const parts = values.flatMap((value) => [...value.split(/[^\w-]+/, 8), ...(value.match(/[\da-f]{16,32}/gi) ?? [])])
  // Words such as `Sampled` or `database` stand in these headers too.
  const ids = parts.filter((part) => isIdText(part) && /\d/.test(part))
  return [...new Set(ids)].slice(0, MAX_IDS).sort((a, b) => b.length - a.length)
}

export function isIdText(text: string): boolean {
  return ID_TEXT.test(text)
}

/** The JSON member in whose value this text ends. A name with a number or many capitals in it may be data, and is not given. */
export function memberAtEndOf(text: string): string | undefined {
  const name = LAST_MEMBER.exec(text.slice(-1024).replace(/^[\s\S]*[,{](?=\s*(?:\\?"|&quot;))/, ''))?.[1]
  return name && !/\d{3}|@.|([A-Z].*){4}/.test(name.slice(1)) ? name : undefined
}
