import { hash } from 'node:crypto'

export function digest(data: string | Buffer): string {
  return hash('sha256', data, 'base64url')
}

/**
 * Bounds what a table keeps for one of a client's texts. V8 also hashes very long strings by length alone, which
 * would let a client turn a Map into a list. The mark keeps a digest apart from keys and paths, which never start so.
 */
export function shorten(text: string): string {
  return text.length > 2048 ? `#${digest(text)}` : text
}

/** Each part carries its length, so two different lists never give the same text. */
export function textOf(parts: readonly string[]): string {
  let text = ''
  for (const part of parts) text += `${part.length}:${part}`
  return text
}

/** A copy for keeping. In V8 a slice of a string, and any text joined from one, keeps all of that string alive. */
export function detach(text: string): string {
  return text.length < 13 ? text : structuredClone(text)
}

/** FNV-1a with MurmurHash3's last step, for choosing samples. A call into zlib would cost 1% of a fetch. */
export function quickHash(text: string, seed = 0): number {
  let hash = seed ^ 0x811c9dc5
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  return hash ^ (hash >>> 13)
}
