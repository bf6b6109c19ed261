import { closest, distance } from 'fastest-levenshtein'

/** A fault that the operator can mend. Its message says it all, so it is shown without a stack trace. */
export class SetupError extends Error {
  override name = 'SetupError'
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** A sentence that offers the nearest known word, or nothing when none is near. */
export function suggest(word: string, known: readonly string[], maxDistance?: number): string {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_ ]/g, '')
  const candidates = known.map(plain)
  const nearest = closest(plain(word), candidates)
  const isNear = distance(plain(word), nearest) <= (maxDistance ?? Math.max(2, nearest.length / 3))
  return isNear ? ` Did you mean ${known[candidates.indexOf(nearest)]}?` : ''
}
