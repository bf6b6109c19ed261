import { validateHeaderValue } from 'node:http'
import { expect, test } from 'vitest'
import { serialize } from '../../src/server/wire.ts'

const textOf = (...headers) =>
  Buffer.concat(serialize({ status: 200, headers: ['Date', 'now', ...headers] }, Buffer.from('ok'))).toString('latin1')

function throws(run) {
  try {
    run()
    return false
  } catch {
    return true
  }
}

test('a value is written byte for byte, or refused exactly when Node would refuse it', () => {
  for (let code = 0; code < 0x110; code++) {
    const value = `a${String.fromCharCode(code)}b`
    if (throws(() => validateHeaderValue('x', value))) expect(() => textOf('x', value)).toThrow()
    else expect(textOf('x', value)).toBe(`HTTP/1.1 200 OK\r\nDate: now\r\nx: ${value}\r\n\r\nok`)
  }
})

test.each(['', 'a b', 'a:b', 'a\r\nb'])('the name %j is refused each time', (name) => {
  for (let i = 0; i < 2; i++) expect(() => textOf(name, 'x')).toThrow()
})
