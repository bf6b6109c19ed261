// Accept-Encoding by meaning (RFC 9110 section 12.5.3): order, letter case and spaces do not count, and weights do.
import { membersOf } from './fields.js'
import { NameTable } from './name-table.js'

const known = new NameTable(canonical)

export function canonicalEncodings(value: string): string {
  return known.get(value)
}

function canonical(value: string): string {
  const codingOf = (member: string): string => member.split(';')[0] as string
  return (
    membersOf(value.toLowerCase())
      .map((member) =>
        member.replace(/\s*;\s*q=([01](?:\.\d{0,3})?)$/, (_, weight) =>
          Number(weight) === 1 ? '' : `;q=${Number(weight)}`,
        ),
      )
      // The sort is stable, so a coding that is named twice keeps the order of its weights.
      .sort((a, b) => Number(codingOf(a) > codingOf(b)) - Number(codingOf(a) < codingOf(b)))
      .join(',')
  )
}
