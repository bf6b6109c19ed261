// Reads JSON (RFC 8259) in one pass and in constant memory. `JSON.parse` cannot be interrupted, builds a tree of up to
// 30 times the text's size, and does not tell where a value is.
import { STEP, windowsOf } from '../http/steps.js'
import type { Steps } from '../singleflight/steps.js'

export interface JsonValue {
  /** Such as `.result.value[]`. The message itself has the empty path, and a name with `.` or `[` in it stands as `?`. */
  readonly path: string
  readonly kind: 'object' | 'array' | 'string' | 'number' | 'true' | 'false' | 'null'
  readonly parent: JsonValue | undefined
  /** As a member, with its escapes undone. One that is too long to read is `?`. */
  readonly name: string
  /** Where its name begins, if it is a member. */
  readonly nameStart: number
  readonly nameEnd: number
  readonly start: number
  end: number
}

/** The path of the last value, which comes only if all of the text is JSON. Its kind is that of the whole. */
export const END = 'end'
/** Comes between values now and then, so that the reader can yield. */
export const PAUSE = valueAt('pause', 'null')

const MAX_DEPTH = 1024
const MAX_TOKEN = 1024
const [QUOTE, BACKSLASH, COMMA, COLON] = [0x22, 0x5c, 0x2c, 0x3a]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]
const WORDS = new Map((['true', 'false', 'null'] as const).map((word) => [word.charCodeAt(0), word]))
const ESCAPES = new Set(Buffer.from('"\\/bfnrt'))

/**
 * Gives each value when it ends, so a member comes before its object. Values more than `depth` levels inside the message
 * are checked but not given. With `mayBeBatch`, each item of an outermost list is a message.
 */
export function* valuesIn(bytes: Buffer, depth: number, mayBeBatch = false): Generator<JsonValue, void> {
  const closers: number[] = []
  let expects: 'value' | 'name' | 'colon' | 'comma' = 'value'
  let parent: JsonValue | undefined
  let whole: JsonValue | undefined
  let [nameStart, nameEnd, pauseAt, maxOpen] = [0, 0, STEP, depth]
  let mayClose = false

  for (let at = 0; at < bytes.length; ) {
    if (at >= pauseAt) {
      yield PAUSE
      pauseAt = at + STEP
    }
    const start = at
    const byte = bytes[at++] as number
    if (byte === 0x20 || byte === 0x0a || byte === 0x0d || byte === 0x09) continue
    const closer = closers[closers.length - 1]
    if (byte === closer && mayClose) {
      closers.pop()
      expects = 'comma'
      if (closers.length > maxOpen) continue
      const closed = parent as JsonValue
      closed.end = at
      parent = closed.parent
      yield closed
      continue
    }
    mayClose = false
    if (expects === 'comma' || expects === 'colon') {
      if (closer === undefined || byte !== (expects === 'comma' ? COMMA : COLON)) return
      expects = expects === 'comma' && closer === CLOSE_OBJECT ? 'name' : 'value'
      continue
    }

    let kind: JsonValue['kind']
    if (byte === QUOTE) {
      kind = 'string'
      for (at = endOfText(bytes, at); at !== -1 && bytes[at] !== QUOTE; at = endOfText(bytes, at)) yield PAUSE
      if (at++ === -1) return
      if (expects === 'name') {
        nameStart = start
        nameEnd = at
        expects = 'colon'
        continue
      }
    } else if (expects === 'name') return
    else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) kind = byte === OPEN_OBJECT ? 'object' : 'array'
    else {
      kind = WORDS.get(byte) ?? 'number'
      at = kind === 'number' ? endOfNumber(bytes, start) : endOfWord(bytes, start, kind)
      if (at === -1) return
    }

    let value: JsonValue | undefined
    if (closer === undefined) {
      const isBatch = mayBeBatch && kind === 'array'
      if (isBatch) maxOpen++
      value = whole = valueAt(isBatch ? 'batch' : '', kind, start, at)
    } else if (closers.length <= maxOpen && parent) {
      const name = closer === CLOSE_OBJECT ? nameAt(bytes, nameStart, nameEnd) : ''
      const step = closer === CLOSE_ARRAY ? '[]' : /[.[]/.test(name) ? '.?' : `.${name}`
      const path = parent === whole && whole.path === 'batch' ? '' : parent.path + step
      value = { path, kind, parent, name, nameStart, nameEnd, start, end: at }
    }
    mayClose = true
    if (kind === 'object' || kind === 'array') {
      if (closers.push(kind === 'object' ? CLOSE_OBJECT : CLOSE_ARRAY) > MAX_DEPTH) return
      expects = kind === 'object' ? 'name' : 'value'
      parent = value ?? parent
    } else {
      expects = 'comma'
      if (value) yield value
    }
  }
  if (whole && closers.length === 0) yield valueAt(END, whole.kind)
}

/** Undefined for an object, a list, and a text of more than `maxLength` bytes. */
export function scalarOf(bytes: Buffer, { kind, start, end }: JsonValue, maxLength = MAX_TOKEN): unknown {
  if (kind === 'object' || kind === 'array' || end - start > maxLength) return undefined
  return JSON.parse(bytes.toString('utf8', start, end))
}

/** Runs of letters and digits, outside escapes. */
export function wordsOf(json: string): string[] {
  return json.replace(/\\(u....|.)/g, ' ').match(/[a-z\d]+/gi) ?? []
}

/** Those of the wanted words that are in the text. */
export function* findWords(json: Buffer, wanted: ReadonlySet<string>): Steps<Set<string>> {
  const found = new Set<string>()
  for (const text of windowsOf(json)) {
    for (const word of wordsOf(text)) if (wanted.has(word)) found.add(word)
    yield
  }
  return found
}

function valueAt(path: string, kind: JsonValue['kind'], start = 0, end = 0): JsonValue {
  return { path, kind, parent: undefined, name: '', nameStart: 0, nameEnd: 0, start, end }
}

function nameAt(bytes: Buffer, start: number, end: number): string {
  if (end - start > MAX_TOKEN) return '?'
  const name = bytes.toString('utf8', start + 1, end - 1)
  return name.includes('\\') ? JSON.parse(`"${name}"`) : name
}

/** Goes through a string as far as its closing quote, or for one step. Like the next two, it gives -1 for a fault. */
function endOfText(bytes: Buffer, from: number): number {
  const limit = Math.min(from + STEP, bytes.length)
  let at = from
  while (at < limit) {
    const byte = bytes[at] as number
    if (byte === QUOTE) return at
    if (byte < 0x20) return -1
    if (byte !== BACKSLASH) at++
    else if (ESCAPES.has(bytes[at + 1] as number)) at += 2
    else if (/^u[\da-fA-F]{4}/.test(bytes.toString('latin1', at + 1, at + 6))) at += 6
    else return -1
  }
  return at < bytes.length ? at : -1
}

function endOfWord(bytes: Buffer, start: number, word: string): number {
  for (let i = 1; i < word.length; i++) if (bytes[start + i] !== word.charCodeAt(i)) return -1
  return start + word.length
}

function endOfNumber(bytes: Buffer, start: number): number {
  let at = bytes[start] === 0x2d ? start + 1 : start
  at = bytes[at] === 0x30 ? at + 1 : endOfDigits(bytes, at)
  if (bytes[at] === 0x2e) at = endOfDigits(bytes, at + 1)
  if (bytes[at] !== 0x65 && bytes[at] !== 0x45) return at
  return endOfDigits(bytes, bytes[at + 1] === 0x2b || bytes[at + 1] === 0x2d ? at + 2 : at + 1)
}

/** A run that is longer than a step is cut there, and what follows it is then a fault. */
function endOfDigits(bytes: Buffer, from: number): number {
  let at = from
  while (at < from + STEP && (bytes[at] as number) >= 0x30 && (bytes[at] as number) <= 0x39) at++
  return at === from ? -1 : at
}
