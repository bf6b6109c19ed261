import zlib from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Inspector } from '../../src/body/inspector.ts'
import { MemoryAccount, MemoryBudget } from '../../src/body/memory.ts'
import { ResponseSample } from '../../src/body/sample.ts'
import { Fields } from '../../src/http/fields.ts'
import { STEP } from '../../src/http/steps.ts'
import { compare as compareFingerprints, SAMPLE_SIZE } from '../../src/sharing/comparison.ts'
import { placeOfDifference } from '../../src/sharing/difference.ts'
import { Excuses, idsIn } from '../../src/sharing/excuses.ts'
import { runNow } from '../../src/singleflight/steps.ts'
import { responseWith } from '../support/messages.js'

const NOW = Date.parse('2026-03-01T12:00:00Z')
const SEEDED = { seed: 1, numRuns: 300 }
const CODINGS = {
  identity: (bytes) => bytes,
  gzip: zlib.gzipSync,
  deflate: zlib.deflateSync,
  br: zlib.brotliCompressSync,
}
if (zlib.zstdCompressSync) CODINGS.zstd = zlib.zstdCompressSync

function sample(body, { coding = 'identity', status = 200, headers = {}, declares = false } = {}) {
  const all = (CODINGS[coding] ?? CODINGS.identity)(Buffer.from(body))
  const head = responseWith(status, {
    'content-encoding': coding,
    ...(declares && { 'content-length': `${all.length}` }),
    ...headers,
  })
  return { head, all }
}
async function compare(a, b, excuses) {
  const buffers = new MemoryAccount(new MemoryBudget(2 ** 28), {}, 'bufferedBytes')
  const [x, y] = [a, b].map(({ head, all }) => {
    const each = new ResponseSample(
      head,
      { buffers, inspector: new Inspector(), excuses },
      { ids: idsIn(new Fields(), head.fields), at: NOW },
    )
    if (all.length > 0) each.onData(all)
    each.onEnd()
    return each
  })
  await Promise.all([x.lookInto(), y.lookInto()])
  const part = compareFingerprints(x.fingerprint, y.fingerprint)
  const placeIn = ([p, q]) => placeOfDifference([p?.text ?? '', q?.text ?? ''], [], [])
  const member = (part === 'body' && (await x.readWith([y], placeIn)).member) || undefined
  return part === 'agreed' ? part : { part, member }
}
const excuses = new Excuses(['own'])
const result = (a, b, options) => compare(sample(a, options), sample(b, options), excuses)
const coding = fc.constantFrom(...Object.keys(CODINGS))

test('equal bodies always agree, however each is encoded', async () => {
  const property = fc.asyncProperty(fc.uint8Array({ maxLength: 300 }), coding, coding, async (body, a, b) => {
    expect(await compare(sample(body, { coding: a }), sample(body, { coding: b }), excuses)).toBe('agreed')
  })
  await fc.assert(property, SEEDED)
})

test('a change anywhere outside the excused places never agrees, and changes inside them always do', async () => {
  const near = fc.integer({ min: -59_000, max: 59_000 }).map((offset) => new Date(NOW + offset))
  const excused = fc.record({ took: fc.nat(), own: fc.string(), at: near })
  /** Even places are excused. */
  const piecesOf = (data, { took, own, at }) => [
    ...['', `{"data":${data},"took":`, `${took}`, ',"own":', JSON.stringify(own), ',"iso":"', at.toISOString()],
    ...['","http":"', at.toUTCString(), '","created_at":', `${at.getTime()}`, '}'],
  ]
  const change = fc.record({ piece: fc.nat(5), at: fc.nat(), by: fc.integer({ min: 1, max: 255 }), kind: fc.nat(2) })
  const property = fc.asyncProperty(fc.json(), excused, excused, change, coding, async (data, a, b, edit, coding) => {
    const [first, second] = [a, b].map((values) => piecesOf(data, values).map((piece) => Buffer.from(piece)))
    expect(await result(Buffer.concat(first), Buffer.concat(second), { coding })).toBe('agreed')
    const piece = [...second[2 * edit.piece + 1]]
    // A digit before a number would become a part of it.
    const at = edit.at % piece.length
    const byte = (piece[at] + edit.by) % 256
    fc.pre(!(at === 0 && /[\d.eE]/.test(String.fromCharCode(byte))))
    piece.splice(at, Number(edit.kind > 0), ...(edit.kind < 2 ? [byte] : []))
    expect(
      await result(Buffer.concat(first), Buffer.concat(second.with(2 * edit.piece + 1, Buffer.from(piece))), {
        coding,
      }),
    ).not.toBe('agreed')
  })
  await fc.assert(property, SEEDED)
})

test.each([
  ['an ISO time with a zone', '2026-03-01T13:00:01+01:00', '2026-03-01T13:00:02.5+0100'],
  ['a time without a zone', 'at 2026-03-01 12:00:01.123456', 'at 2026-03-01 12:00:02'],
  ['seconds under a time-like name', '{"serverTime": 1772366400.25}', '{"serverTime": 1772366401}'],
  [
    'a duration in a script of a page',
    String.raw`push("{\"took\":1,\"elapsed\":\"a\"}")`,
    String.raw`push("{\"took\":22,\"elapsed\":\"b\"}")`,
  ],
  ['a duration in an attribute', '<a data="{&quot;took&quot;:1}">', '<a data="{&quot;took&quot;:22}">'],
])('%s is excused', async (_, a, b) => {
  expect(await result(a, b)).toBe('agreed')
})

test.each([
  ['a time that is not now', '{"slot":"2026-03-01T12:15:00Z"}', '{"slot":"2026-03-01T12:30:00Z"}', 'slot'],
  ['the time in a name', '{"key":"up/2026-03-01T12:00:00.1Z.jpg"}', '{"key":"up/2026-03-01T12:00:00.2Z.jpg"}', 'key'],
  ['the time under another name', '{"update_id":1772366400001}', '{"update_id":1772366400002}', 'update_id'],
  ['the time inside an id', '{"ts":"1772366400001-0"}', '{"ts":"1772366400002-0"}', 'ts'],
  ['an object under an excused name', '{"took":{"a":1}}', '{"took":{"a":2}}', 'a'],
  ['an id that only its name would excuse', '{"request_id":"a"}', '{"request_id":"b"}', 'request_id'],
  ['a name that only ends like an excused one', '{"overtook":1}', '{"overtook":2}', 'overtook'],
  ['a member whose name may be data', '{"user1234":1}', '{"user1234":2}', undefined],
  ['an item of a list', '{"a":1,"b":[1]}', '{"a":1,"b":[2]}', undefined],
  ['a longer text', 'abc', 'abcd', undefined],
])('%s is a difference', async (_, a, b, member) => {
  expect(await result(a, b)).toEqual({ part: 'body', member })
})

test('an id is excused only where its own exchange has it in an id header', async () => {
  const withId = (id, name = 'x-request-id', value = id) => sample(`ref ${id}`, { headers: { [name]: value } })
  const traced = (id) => withId(id.repeat(32), 'traceparent', `00-${id.repeat(32)}-${'3'.repeat(16)}-01`)
  expect(await compare(withId('aaaa1111'), withId('bbbb2222'), excuses)).toBe('agreed')
  expect(await compare(traced('1'), traced('2'), excuses)).toBe('agreed')
  expect(await compare(withId('aaaa1111'), withId('bbbb2222', 'x-upload-key'), excuses)).toEqual({ part: 'body' })
  expect(await compare(withId('1'), withId('2'), excuses)).toEqual({ part: 'body' })
  expect(idsIn(Fields.from(['x-request-id', '(a+)+1111$.*']), new Fields())).toEqual([])
})

test.each([
  ['status', { status: 404 }],
  ['content-type', { headers: { 'content-type': 'text/html' } }],
  ['headers', { headers: { 'content-disposition': 'attachment; filename=a' } }],
  ['headers', { headers: { link: '</a?utm_source=mail&page=2>; rel=next' } }],
  ['headers', { headers: { 'operation-location': '/jobs/1' } }],
  ['location', { headers: { location: '/1' } }],
])('another %s is a difference', async (part, options) => {
  expect(await compare(sample('a'), sample('a', options), excuses)).toEqual({ part })
})

test('a coding that cannot be read, or bytes behind a stream, agree only byte for byte', async () => {
  expect(await result('{"took":1}', '{"took":1}', { coding: 'compress' })).toBe('agreed')
  expect(await result('{"took":1}', '{"took":2}', { coding: 'compress' })).toEqual({ part: 'body' })
  const trailed = (end) => Buffer.concat([zlib.deflateSync('a'), Buffer.from(end)])
  expect(await result(trailed('1'), trailed('2'), { coding: 'Deflate' })).toEqual({ part: 'body' })
})

test('a large body is judged by its declared length and its start, whatever it unpacks to', async () => {
  const large = (start, end) => start + 'x'.repeat(3 * SAMPLE_SIZE) + end
  expect(await result(large('a', '1'), large('a', '2'), { declares: true })).toBe('agreed')
  expect(await result(large('"took":1,', '1'), large('"took":22,', '2'), { declares: true })).toBe('agreed')
  expect(await result(large('a', '1'), large('a', '22'), { declares: true })).toEqual({ part: 'length' })
  expect(await result(large('a', '1'), large('a', '2'), { coding: 'gzip' })).toBe('agreed')
  expect(await result(large('a', '1'), large('b', '1'), { coding: 'gzip' })).toEqual({ part: 'body' })
  expect(await result(large('', ''), 'x'.repeat(SAMPLE_SIZE))).toEqual({ part: 'length' })
})

test.each(['"took":"', '\\"took\\":\\"\\\\', '&quot;took&quot;:&quot;&', '1', '"a":', '2026-03-01T'])(
  'a body that repeats %s is compared within the time that any test has',
  async (text) => {
    const body = text.repeat(1e6 / text.length)
    expect(await result(`${body}a`, `${body}b`)).not.toBe('agreed')
  },
)

const vector = (time, value, more) =>
  JSON.stringify({ status: 'success', data: { resultType: 'vector', result: [{ value: [time, value] }], ...more } })
const seconds = NOW / 1000

test.each([
  ['the time of an instant query', vector(seconds, '1'), vector(seconds + 0.123, '1'), true],
  ['its value', vector(seconds, '1'), vector(seconds, '2'), false],
  ['a time long ago', vector(seconds - 600, '1'), vector(seconds - 601, '1'), false],
  ["Loki's statistics", ...[0.1, 2e-7].map((execTime) => vector(1, '1', { stats: { summary: { execTime } } })), true],
  ["another API's statistics", '{"stats":{"sold":1}}', '{"stats":{"sold":2}}', false],
  ["another API's pair", `{"value":[${seconds},"1"]}`, `{"value":[${seconds + 1},"1"]}`, false],
])('%s may differ only if it is no part of the answer', async (_, a, b, agrees) => {
  expect((await compare(sample(a), sample(b), excuses)) === 'agreed').toBe(agrees)
})

test('wherever a window ends, exactly the excused values of a JSON text are left out', () => {
  const row = fc.record({
    data: fc.string({ unit: fc.constantFrom(...'ab"\\:,1') }),
    took: fc.nat(),
    own: fc.string(),
    at: fc.nat(59_000),
  })
  const property = fc.property(fc.array(row, { minLength: 1 }), fc.nat(200), (rows, short) => {
    const textOf = (list) => JSON.stringify(['x'.repeat(STEP - short), ...list])
    const sent = textOf(rows.map(({ at, ...rest }) => ({ ...rest, iso: new Date(NOW + at), created_at: NOW + at })))
    const masked = runNow(excuses.apply(Buffer.from(sent), [], NOW))
    const parsed = JSON.parse(masked.replace(/:[\u0100\u0102]/g, ':null'))
    expect(parsed.slice(1)).toEqual(
      rows.map(({ data }) => ({ data, took: null, own: null, iso: '\u0100', created_at: null })),
    )
  })
  fc.assert(property, SEEDED)
})

test('excusing takes one step for each window', () => {
  const stepsFor = (count) =>
    [...excuses.apply(Buffer.alloc(count * STEP, '"took":1,2026-03-01T12:00:00Z '), [], NOW)].length
  expect([stepsFor(2), stepsFor(20)]).toEqual([2, 20])
})

test.each([
  ['x-transaction-id', [], ['abc12345']],
  ['x-payment-request-id', [], ['abc12345']],
  ['x-request-id', ['abc12345'], ['abc12345']],
])('an id in %s is excused as %j from a response, and as %j from a request', (name, ...expected) => {
  const [none, fields] = [new Fields(), Fields.from([name, 'abc12345'])]
  expect([idsIn(none, fields), idsIn(fields, none)]).toEqual(expected)
})
