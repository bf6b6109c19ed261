import { NameTable } from './name-table.js'

/** One string for each name also makes comparing names quick. */
export const inLowerCase = new NameTable((name) => name.toLowerCase())

export type Pair = readonly [name: string, value: string]

/** Header fields in the order and spelling in which they were sent. */
export class Fields {
  /** Name, value, name, value: the form that Node and undici take. */
  readonly list: string[] = []
  /** Each field's name in lower case. */
  readonly names: string[] = []

  static from(list: readonly string[]): Fields {
    const fields = new Fields()
    for (let i = 0; i + 1 < list.length; i += 2) fields.add(list[i] as string, list[i + 1] as string)
    return fields
  }

  add(name: string, value: string, lowerCased: string = inLowerCase.get(name)): void {
    this.list.push(name, value)
    this.names.push(lowerCased)
  }

  valueAt(index: number): string {
    return this.list[index * 2 + 1] as string
  }

  has(name: string): boolean {
    return this.names.includes(name)
  }

  all(name: string): string[] {
    const values: string[] = []
    for (let i = this.names.indexOf(name); i !== -1; i = this.names.indexOf(name, i + 1)) values.push(this.valueAt(i))
    return values
  }

  /** Repeated fields are joined by commas (RFC 9110 section 5.3). */
  get(name: string): string | undefined {
    const first = this.names.indexOf(name)
    if (first === -1) return undefined
    return this.names.includes(name, first + 1) ? this.all(name).join(', ') : this.valueAt(first)
  }

  /** The members of a comma-separated field, in lower case. */
  tokens(name: string): string[] {
    const value = this.get(name)
    return value === undefined ? [] : membersOf(value.toLowerCase())
  }

  filter(keep: (name: string) => boolean): Fields {
    const kept = new Fields()
    for (let i = 0; i < this.names.length; i++) {
      const name = this.names[i] as string
      if (keep(name)) kept.add(this.list[i * 2] as string, this.valueAt(i), name)
    }
    return kept
  }
}

/** Splits inside quoted strings too. That can only invent a directive, never hide one, so it errs towards not sharing. */
export function membersOf(value: string): string[] {
  if (!value.includes(',')) return trimmed(value) === '' ? [] : [trimmed(value)]
  const members: string[] = []
  for (const part of value.split(',')) {
    const member = trimmed(part)
    if (member !== '') members.push(member)
  }
  return members
}

/** Takes off spaces and tabs. `trim` would also take the byte 0xA0, with which many UTF-8 characters end. */
export function trimmed(text: string): string {
  let [start, end] = [0, text.length]
  while (text[start] === ' ' || text[start] === '\t') start++
  while (end > start && (text[end - 1] === ' ' || text[end - 1] === '\t')) end--
  return text.slice(start, end)
}

/** Some balancers add the client's port to its address. */
export function withoutPort(address: string): string {
  return address.replace(/^\[(.*)\](:\d+)?$|^([^:]*):\d+$/, '$1$3')
}

// RFC 9110 section 7.6.1. Trailer goes too: it describes a framing that this hop chooses anew.
export const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
])

function isHopByHop(name: string): boolean {
  return HOP_BY_HOP.has(name)
}

/** A test for the names that must not be passed on from this message. */
export function hopByHopIn(fields: Fields): (name: string) => boolean {
  const connection = fields.get('connection')
  if (connection === undefined || connection === 'keep-alive') return isHopByHop
  const listed = fields.tokens('connection')
  // The list is nearly always one word. A client's long one must not cost its length for every field.
  const isListed = listed.length > 8 ? Set.prototype.has.bind(new Set(listed)) : (name: string) => listed.includes(name)
  return (name) => HOP_BY_HOP.has(name) || isListed(name)
}
