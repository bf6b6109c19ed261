// Parses the header of the PROXY protocol: version 1 is a line of text, and version 2 is binary.
// The sections are those of HAProxy's proxy-protocol.txt.
import { isIPv4, isIPv6, SocketAddress } from 'node:net'

export interface ProxyHeader {
  /** The bytes that it takes. */
  length: number
  /** The client's. It is absent where the balancer speaks for itself, or does not know it. */
  address: string | undefined
  /** Set where the balancer says that the client connected to it by TLS. */
  usedTls?: true
}

export type HeaderFault = 'malformed' | 'too-long'
type Parsed = ProxyHeader | HeaderFault | 'incomplete'

const V1 = Buffer.from('PROXY ')
const V2 = Buffer.from('\r\n\r\n\0\r\nQUIT\n')
const MAX_V1 = 107
/** The format allows 64 KiB. This leaves room for the certificate's names and the ids that balancers add. */
const MAX_V2 = 4096
const V2_HEAD = 16
const [LOCAL, PROXY] = [0x20, 0x21]
/** By family: none, IPv4, IPv6 and Unix. */
const ADDRESS_BLOCKS = [0, 12, 36, 216]
const [PP2_TYPE_SSL, PP2_CLIENT_SSL] = [0x20, 0x01]

/** The result depends on no byte after the header, nor on the pieces in which the bytes came. */
export function parseProxyHeader(bytes: Buffer): Parsed {
  const mayBe = (mark: Buffer): boolean => bytes.subarray(0, mark.length).equals(mark.subarray(0, bytes.length))
  if (mayBe(V1)) return parseLine(bytes.toString('latin1', 0, MAX_V1))
  return mayBe(V2) ? parseBinary(bytes) : 'malformed'
}

/** Section 2.1. */
function parseLine(text: string): Parsed {
  const length = text.indexOf('\n') + 1
  if (length === 0) return text.length < MAX_V1 ? 'incomplete' : 'too-long'
  if (text[length - 2] !== '\r') return 'malformed'
  const [, protocol, source = '', destination = '', ...ports] = text.slice(0, length - 2).split(' ')
  if (protocol === 'UNKNOWN') return { length, address: undefined }
  const isAddress = (each: string): boolean =>
    protocol === 'TCP4' ? isIPv4(each) : protocol === 'TCP6' && isIPv6(each) && !each.includes('%')
  const isPort = (each: string): boolean => /^(0|[1-9]\d{0,4})$/.test(each) && Number(each) < 65_536
  if (!isAddress(source) || !isAddress(destination) || ports.length !== 2 || !ports.every(isPort)) return 'malformed'
  return { length, address: protocol === 'TCP4' ? source : canonical(source) }
}

/** Section 2.2. */
function parseBinary(bytes: Buffer): Parsed {
  if (bytes.length < V2_HEAD) return 'incomplete'
  const [command, family, transport] = [bytes.readUInt8(12), bytes.readUInt8(13) >> 4, bytes.readUInt8(13) & 15]
  const length = V2_HEAD + bytes.readUInt16BE(14)
  const block = ADDRESS_BLOCKS[family]
  const isWhole = block !== undefined && transport <= 2 && length >= V2_HEAD + block
  if (command !== LOCAL && !(command === PROXY && isWhole)) return 'malformed'
  if (length > MAX_V2) return 'too-long'
  if (bytes.length < length) return 'incomplete'
  if (command === LOCAL || family === 0) return { length, address: undefined }
  const header = { length, address: sourceIn(bytes.subarray(V2_HEAD), family) }
  return saysTls(bytes.subarray(V2_HEAD + (block as number), length)) ? { ...header, usedTls: true } : header
}

function sourceIn(block: Buffer, family: number): string | undefined {
  if (family === 1) return block.subarray(0, 4).join('.')
  return family === 2 ? canonical(block.toString('hex', 0, 16).replace(/.{4}(?!$)/g, '$&:')) : undefined
}

/** After the addresses come fields that each have a type, a length and a value. All but that for TLS are skipped. */
function saysTls(fields: Buffer): boolean {
  for (let at = 0; at + 3 < fields.length; at += 3 + fields.readUInt16BE(at + 1))
    if (fields[at] === PP2_TYPE_SSL && fields.readUInt16BE(at + 1) > 0)
      return (fields.readUInt8(at + 3) & PP2_CLIENT_SSL) !== 0
  return false
}

/** As Node would give it for a socket of its own, so that one client has one spelling. */
function canonical(address: string): string {
  return new SocketAddress({ address, family: 'ipv6' }).address
}
