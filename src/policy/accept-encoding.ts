// Accept-Encoding by meaning (RFC 9110 section 12.5.3): order, letter case and spaces do not count, and weights do.
import { detach } from './digest.js'
import { membersOf } from './fields.js'

/** All the world's clients use a few dozen spellings. */
const known = new Map<string, string>()
const MAX_KNOWN = 256
const MAX_KNOWN_LENGTH = 128

export function canonicalEncodings(value: string): string {
  let canonical = known.get(value)
  if (canonical !== undefined) return canonical
  const codingOf = (member: string): string => member.split(';')[0] as string
  canonical = membersOf(value.toLowerCase())
    .map((member) =>
      member.replace(/\s*;\s*q=([01](?:\.\d{0,3})?)$/, (_, weight) =>
        Number(weight) === 1 ? '' : `;q=${Number(weight)}`,
      ),
    )
    // The sort is stable, so a coding that is named twice keeps the order of its weights.
    .sort((a, b) => Number(codingOf(a) > codingOf(b)) - Number(codingOf(a) < codingOf(b)))
    .join(',')
  if (known.size >= MAX_KNOWN) known.clear()
  if (value.length <= MAX_KNOWN_LENGTH) known.set(detach(value), canonical)
  return canonical
}
