// Makes one text of a key's parts, such that different parts never give the same text.
//
// Building and hashing that text is the largest of a follower's own costs. So the texts of keys that keep coming are
// remembered. That changes nothing but speed, since a remembered text is used only if every part is equal.
import { detach, measured, shorten } from '../http/digest.js'

type Parts = readonly string[]

const SLOTS = 1024
const MAX_REMEMBERED = 4096
/** Only one miss in so many is remembered. A busy key soon has its turn, and keys that come once cost little. */
const MISSES_FOR_ONE = 61
const remembered = new Array<{ own: Parts; headers: Parts; text: string } | undefined>(SLOTS).fill(undefined)
const fingerprints = new Int32Array(SLOTS)
let misses = 0

/** Every key has the same number of `own` parts. */
export function keyText(own: Parts, headers: Parts): string {
  const fingerprint = fingerprintOf(headers, 2, fingerprintOf(own, 8, 0))
  const slot = (fingerprint >>> 20) & (SLOTS - 1)
  const known = fingerprints[slot] === fingerprint ? remembered[slot] : undefined
  if (known && areEqual(known.own, own) && areEqual(known.headers, headers)) return known.text

  const whole = textOf(own) + textOf(headers)
  const text = shorten(whole)
  misses = (misses + 1) % MISSES_FOR_ONE
  if (misses === 0 && whole.length <= MAX_REMEMBERED) {
    fingerprints[slot] = fingerprint
    remembered[slot] = { own: own.map(detach), headers: headers.map(detach), text: detach(text) }
  }
  return text
}

export function textOf(parts: Parts): string {
  let text = ''
  for (const part of parts) text += measured(part)
  return text
}

/** Reads only the last few characters of each part, which is where ids and tokens differ. */
function fingerprintOf(parts: Parts, characters: number, seed: number): number {
  let hash = seed
  for (let i = 0; i < parts.length; i++) {
    const part = parts[i] as string
    hash ^= part.length
    for (let at = Math.max(0, part.length - characters); at < part.length; at++)
      hash = Math.imul(hash ^ part.charCodeAt(at), 0x9e3779b1)
  }
  return hash
}

function areEqual(a: Parts, b: Parts): boolean {
  if (a.length !== b.length) return false
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false
  return true
}
