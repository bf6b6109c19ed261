import { isIP, SocketAddress } from 'node:net'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parseProxyHeader } from '../../src/server/proxy-header.ts'
import { binaryHeader } from '../support/edge.js'

const SEEDED = { seed: 20_261, numRuns: 500 }
const bytesOf = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array))
const port = fc.integer({ min: 0, max: 65_535 })
const v6 = bytesOf({ minLength: 16, maxLength: 16 })
const spelled = (bytes) => bytes.toString('hex').match(/.{4}/g).join(':')
const shortest = (bytes) => new SocketAddress({ address: spelled(bytes), family: 'ipv6' }).address
const line = (text) => Buffer.from(`PROXY ${text}\r\n`)

/** A header's bytes, and the address that it announces. */
const valid = fc.oneof(
  fc.tuple(fc.ipV4(), fc.ipV4(), port, port).map((parts) => [line(`TCP4 ${parts.join(' ')}`), parts[0]]),
  fc.tuple(v6, port).map(([from, at]) => [line(`TCP6 ${spelled(from).toUpperCase()} ::1 ${at} 443`), shortest(from)]),
  fc.constant([line('UNKNOWN ::1 ::1 1 2'), undefined]),
  bytesOf({ minLength: 12, maxLength: 60 }).map((block) => [
    binaryHeader(0x21, 0x11, block),
    block.subarray(0, 4).join('.'),
  ]),
  bytesOf({ minLength: 36, maxLength: 90 }).map((block) => [
    binaryHeader(0x21, 0x21, block),
    shortest(block.subarray(0, 16)),
  ]),
  bytesOf({ maxLength: 40 }).map((block) => [binaryHeader(0x20, 0x11, block), undefined]),
  fc.constant([binaryHeader(0x21, 0x31, Buffer.alloc(216)), undefined]),
)

test('a header gives its address and length whatever follows it, and each start of it is incomplete', () => {
  fc.assert(
    fc.property(valid, bytesOf(), fc.nat(), ([header, address], rest, cut) => {
      expect(parseProxyHeader(Buffer.concat([header, rest]))).toEqual({ length: header.length, address })
      expect(parseProxyHeader(header.subarray(0, cut % header.length))).toBe('incomplete')
    }),
    SEEDED,
  )
})

test('a damaged header is refused or gives a real address, and more bytes never change a verdict', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 })
  fc.assert(
    fc.property(valid, damage, fc.nat(300), ([header], changes, cut) => {
      const bytes = Buffer.concat([header, Buffer.alloc(4096, 'x')])
      for (const [at, byte] of changes) bytes[at % header.length] = byte
      const whole = parseProxyHeader(bytes)
      expect(whole).not.toBe('incomplete')
      expect(['incomplete', whole]).toContainEqual(parseProxyHeader(bytes.subarray(0, cut)))
      if (whole.address !== undefined) expect(isIP(whole.address)).not.toBe(0)
    }),
    { ...SEEDED, numRuns: 3000 },
  )
})

test.each([
  ['a request', Buffer.from('G'), 'malformed'],
  ['a bare line feed', Buffer.from('PROXY UNKNOWN\n'), 'malformed'],
  ['the wrong family', line('TCP4 ::1 ::1 1 2'), 'malformed'],
  ['a zone', line('TCP6 fe80::1%eth0 ::1 1 2'), 'malformed'],
  ['a leading zero', line('TCP4 010.0.0.1 10.0.0.2 1 2'), 'malformed'],
  ['a port out of range', line('TCP4 10.0.0.1 10.0.0.2 65536 2'), 'malformed'],
  ['a word too many', line('TCP4 10.0.0.1 10.0.0.2 1 2 3'), 'malformed'],
  ['a line of 108 bytes', line('UNKNOWN '.padEnd(100, 'x')), 'too-long'],
  ['another version', binaryHeader(0x31, 0x11, Buffer.alloc(12)), 'malformed'],
  ['too few bytes for its addresses', binaryHeader(0x21, 0x21, Buffer.alloc(12)), 'malformed'],
  ['more than 4 KiB, before they have come', binaryHeader(0x21, 0x11, Buffer.alloc(4081)).subarray(0, 16), 'too-long'],
])('%s is refused', (_, bytes, fault) => expect(parseProxyHeader(bytes)).toBe(fault))
