import { expect, test } from 'vitest'
import { decode, encode } from '../../src/fleet/messages.ts'
import { times } from '../support/setup.js'

test('a message of another version or shape is not read', () => {
  const bytes = encode({ type: 'ack', serial: 1 })
  expect(decode(bytes).content).toEqual({ type: 'ack', serial: 1 })
  const broken = [String(bytes).replace('"v":1', '"v":2'), '{"v":1,"type":"ack"}\n', `${bytes}stray`, 'null\n', '']
  expect(broken.map((text) => decode(Buffer.from(text)))).toEqual(times(5, undefined))
})
