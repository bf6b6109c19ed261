// Origins differ in how they read a path. The proxy forwards it as sent, and decides by the most liberal reading.

const NEEDS_READING = /[%\\;#]|\/[/.]/
const DECODING_ROUNDS = 3

export function pathOf(target: string): string {
  const query = target.indexOf('?')
  return query === -1 ? target : target.slice(0, query)
}

/** Byte for byte, so that it never fails. */
export function percentDecode(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
}

/** Text may have been encoded once for each redirect that it has passed. */
export function fullyDecoded(text: string): string {
  let decoded = text
  for (let round = 0; round < DECODING_ROUNDS && decoded.includes('%'); round++) decoded = percentDecode(decoded)
  return decoded
}

/** Whether every origin finds the same segments in this path. */
export function isPlain(path: string): boolean {
  return !NEEDS_READING.test(path)
}

/** The segments for an origin that decodes repeatedly, splits at backslashes, and drops parameters. `..` stays. */
export function liberalSegments(path: string): string[] {
  return fullyDecoded(path)
    .split(/[/\\]/)
    .map((segment) => segment.replace(/[;#?\0].*/s, ''))
    .filter((segment) => segment !== '' && segment !== '.')
}

/** One name for all spellings of a path, for writes to forget by. Too wide a match only costs a fetch. */
export function resourceOf(path: string): string {
  if (isPlain(path)) return withoutLastSlash(path).toLowerCase()
  const segments: string[] = []
  for (const segment of liberalSegments(path)) {
    if (segment === '..') segments.pop()
    else segments.push(segment)
  }
  return `/${segments.join('/')}`.toLowerCase()
}

export function withoutLastSlash(path: string): string {
  return path.length > 1 && path.endsWith('/') ? path.slice(0, -1) : path
}

/** By whole segments. */
export function isWithin(path: string, prefix: string): boolean {
  return prefix === '/' || path === prefix || path.startsWith(`${prefix}/`)
}

/** The path part of an upstream's URL, or '' where it has none. */
export function basePathOf(upstream: string): string {
  return upstream.startsWith('unix:') ? '' : new URL(upstream).pathname.replace(/\/$/, '')
}

/** A path as operators may see it: short, printable, and without parameters such as `;jsessionid=`. */
export function showPath(path: string): string {
  return path
    .slice(0, 1024)
    .replace(/#.*|;[^/]*/gs, '')
    .replace(/[^ -~]/g, '?')
}
