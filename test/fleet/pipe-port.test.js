import { PassThrough } from 'node:stream'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { PipePort } from '../../src/fleet/pipe-port.ts'

test('packets come out as they went in, however the bytes are split', () => {
  const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => [Buffer.from(array)])
  const call = fc
    .tuple(fc.string({ unit: 'grapheme' }), fc.oneof(bytes, fc.constant([])))
    .map(([text, last]) => ({ method: 'send', args: [[text], null, ...last] }))
  const packets = fc.array(fc.oneof(call, fc.record({ serial: fc.nat(), value: fc.nat() })), { maxLength: 4 })
  const property = fc.property(fc.array(packets), fc.integer({ min: 1, max: 300 }), (messages, size) => {
    const written = []
    const sender = new PipePort(Object.assign(new PassThrough(), { write: (chunk) => written.push(chunk) }))
    for (const each of messages) sender.send({ packets: each })
    const [pipe, received, all] = [new PassThrough(), [], Buffer.concat(written)]
    new PipePort(pipe).on('message', (message) => received.push(message.packets))
    for (let at = 0; at < all.length; at += size) pipe.emit('data', all.subarray(at, at + size))
    expect(received.map((each) => each.map(({ bytes: _, ...packet }) => packet))).toEqual(messages)
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
