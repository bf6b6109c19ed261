import { hash } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Splice } from '../../src/body/splice.ts'
import { inspect } from '../../src/reads/inspection.ts'
import { jsonRpc } from '../../src/reads/json-rpc.ts'
import { PersistedQueries } from '../../src/reads/persisted-queries.ts'
import { treatmentOf } from '../../src/reads/treatment.ts'
import { runNow } from '../../src/singleflight/steps.ts'
import { requestWith, responseWith, routeWith } from '../support/messages.js'

const SEEDED = { seed: 1, numRuns: 500 }
const FORM = 'application/x-www-form-urlencoded'
const route = routeWith({ auto: true, rpcReads: 'own_read', persistedQueries: 'listed-1' })
const persisted = new PersistedQueries(() => {})

function post(target, body, type = 'application/json', headers = {}) {
  const bytes = Buffer.from(typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body))
  const all = { 'content-type': type, 'content-length': `${bytes.length}`, ...headers }
  const request = requestWith(route, all, { method: 'POST', target, body: bytes })
  const found =
    treatmentOf(request, route.protocols).name === 'read-body'
      ? runNow(route.protocols.read(request, bytes, persisted))
      : 'streams'
  return {
    request: { ...request, reading: found },
    key: found?.key,
    as: found?.key ? `${found.protocol} read` : `${found ?? 'other'}`,
  }
}

const call = (more) => ({ jsonrpc: '2.0', id: 1, method: 'eth_call', params: [{ to: 'a' }, 'latest'], ...more })
const raw = (rest) => `{"jsonrpc":"2.0","id":1,"method":"eth_chainId"${rest}}`
const nested = (depth) => JSON.parse('['.repeat(depth) + ']'.repeat(depth))

describe('JSON-RPC', () => {
  test.each([
    ['a known method', call()],
    ['one that rpcReads names', call({ method: 'own_read' })],
    ["MCP's list of tools", call({ method: 'tools/list', id: 'a', params: {} })],
    ['a batch of 100 reads', Array.from({ length: 100 }, (_, id) => call({ id }))],
    ['64 levels', call({ params: nested(64) })],
  ])('%s is a read', (_, body) => expect(post('/', body).as).toBe('json-rpc read'))

  test.each([
    ['a notification', call({ id: undefined })],
    ['a null id', call({ id: null })],
    ['a fraction for an id', call({ id: 1.5 })],
    ['version 1', call({ jsonrpc: '1.0' })],
    ['a method in other letters', call({ method: 'ETH_CALL' })],
    ['a nonce', call({ method: 'eth_getTransactionCount' })],
    ['a read at pending', call({ params: [{ toBlock: 'Pending' }] })],
    ['pending with an escape', raw(',"params":["p\\u0065nding"]')],
    ['a repeated method', raw(',"method":"eth_sendTransaction"')],
    ['a second method in capitals', raw(',"Method":"eth_sendTransaction"')],
    ['a second method with an escape', raw(',"m\\u0065thod":"eth_sendTransaction"')],
    ["params again, with Go's long s", raw(',"params":[],"paramſ":[1]')],
    ['a repeated member in params', raw(',"params":[{"to":"a","TO":"b"}]')],
    ['an unknown member', call({ auth: 'a' })],
    ['a second value', raw('') + raw('')],
    ['a comment', raw('/**/')],
    ['a byte order mark', `\ufeff${raw('')}`],
    ['a batch with a write', [call(), call({ id: 2, method: 'eth_sendTransaction' })]],
    ['a batch with one id twice', [call(), call()]],
    ['a batch whose ids round to the same', `[${[2, 3].map((n) => raw('').replace(':1', `:900719925474099${n}`))}]`],
    ['a batch of 101', Array.from({ length: 101 }, (_, id) => call({ id }))],
    ['65 levels', call({ params: nested(65) })],
    ['a method in the URL', call(), '/?Method=eth_sendTransaction'],
  ])('%s is a write', (_, body, target = '/') => expect(post(target, body).as).toBe('json-rpc'))

  test('the key has the call and its params, but not the id, the white space or the order of members', () => {
    const keys = (...bodies) => new Set(bodies.map((body) => post('/', body).key)).size
    expect(
      keys(call({ params: { a: 1, b: 2 } }), JSON.stringify(call({ id: 'x', params: { b: 2, a: 1 } }), null, 2)),
    ).toBe(1)
    expect(keys(call(), [call()], call({ params: undefined }), call({ params: [] }))).toBe(4)
    expect(
      keys(...['1', '1.0', '"1"', '9007199254740992', '9007199254740993'].map((n) => raw(`,"params":[${n}]`))),
    ).toBe(5)
  })

  test('whatever is done to a read, it stays one only if JSON.parse finds a known method with the same params', () => {
    const edit = fc.record({
      at: fc.nat(),
      cut: fc.nat(3),
      text: fc.oneof(fc.string({ maxLength: 3 }), fc.constantFrom(' ', '"', ',"method":"x"', '}{', '\\', '\0')),
    })
    const original = JSON.stringify(call())
    const property = fc.property(fc.array(edit, { maxLength: 2 }), (edits) => {
      const body = edits.reduce(
        (text, { at, cut, text: put }) => text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut),
        original,
      )
      const { key } = post('/', body)
      if (!key) return
      const { method, params } = JSON.parse(body)
      expect(method).toBe('eth_call')
      if (key === post('/', original).key) expect(params).toEqual(call().params)
    })
    fc.assert(property, { ...SEEDED, numRuns: 3000 })
  })

  test("each caller's response parses, has its own ids, and equals the origin's in all else", async () => {
    const id = fc.oneof(
      fc.integer().map(String),
      fc.string({ unit: 'grapheme', maxLength: 8 }).map((text) => JSON.stringify(text)),
      fc.constant('9007199254740993'),
    )
    const ids = fc.uniqueArray(id, { minLength: 4, maxLength: 4, selector: (text) => JSON.stringify(JSON.parse(text)) })
    const results = fc.array(fc.oneof(fc.jsonValue({ stringUnit: 'grapheme' }), fc.constant({ id: 1 })), {
      minLength: 1,
      maxLength: 4,
    })
    const property = fc.asyncProperty(
      ids,
      ids,
      results,
      fc.boolean(),
      fc.nat(2),
      fc.integer({ min: 1, max: 40 }),
      async (led, own, values, isReversed, indent, step) => {
        const sentWith = (list) =>
          post('/', `[${values.map((_, i) => raw('').replace(':1', () => `:${list[i]}`))}]`).request
        const answersFor = (list) => {
          const answers = values.map((result, i) => ({ result, id: JSON.parse(list[i]), jsonrpc: '2.0' }))
          return JSON.stringify(isReversed ? answers.reverse() : answers, null, indent)
        }
        const bytes = Buffer.from(answersFor(led))
        const chunks = Array.from({ length: Math.ceil(bytes.length / step) }, (_, i) =>
          bytes.subarray(i * step, (i + 1) * step),
        )
        const { template } = runNow(inspect(jsonRpc, sentWith(led), responseWith(200), { bytes, chunks }))
        const [whole, splice] = [Buffer.concat(template.pieces), new Splice(template.slots, sentWith(own).reading.ids)]
        const pieces = []
        for (let at = 0; at < whole.length; at += step) pieces.push(...splice.piecesOf(whole.subarray(at, at + step)))
        const got = Buffer.concat(pieces)
        expect([JSON.parse(got), got.length]).toEqual([
          JSON.parse(answersFor(own)),
          template.head.length + splice.addedLength,
        ])
        for (const text of own.slice(0, values.length)) expect(String(got)).toContain(text)
      },
    )
    await fc.assert(property, SEEDED)
  })
})

const KNOWN = 'query Known { a }'
const GIT = 'application/x-git-upload-pack-request'

test.each([
  ['prometheus read', '/loki/api/v1/query_range', 'query=up&start=1', FORM],
  ['prometheus read', '/api/v1/series', 'match%5B%5D=up', FORM],
  ['prometheus', '/api/v1/labels', 'name=urgent', FORM],
  ['prometheus', '/api/v1/query?_method=DELETE', 'query=up', FORM],
  ['streams', '/api/v1/admin/tsdb/snapshot', '', FORM],
  ['elasticsearch read', '/logs-%2A/_search', { size: 1 }, 'application/vnd.elasticsearch+json; compatible-with=8'],
  ['elasticsearch read', '/_all/_count', ''],
  ['elasticsearch read', '/_msearch', '{}\n{}\n', 'application/x-ndjson'],
  ['elasticsearch', '/logs/_doc/_search', { a: 1 }],
  ['elasticsearch', '/logs/%5Fcreate/_search', { a: 1 }],
  ['elasticsearch', '/logs/_search?%73croll=1m', {}],
  ['elasticsearch', '/logs/_search', { scroll: '1m' }],
  ['elasticsearch', '/logs/_mget?refresh=true', {}],
  ['streams', '/logs/_search?scroll=1m', {}],
  ['streams', '/_bulk', '{}\n', 'application/x-ndjson'],
  ['git read', '/a.git/git-upload-pack', '0000', GIT],
  ['streams', '/a.git/git-receive-pack', '0000', 'application/x-git-receive-pack-request'],
  ['embeddings read', '/v1/embeddings', { model: 'm', input: 'a' }],
  ['embeddings', '/v1/embeddings', { model: 'm', input: 'a', store: true }],
  ['embeddings', '/v1/embeddings', { input: 'a' }],
  ['graphql read', '/any', { query: KNOWN }],
  ['graphql read', '/any', { documentId: `sha256:${hash('sha256', KNOWN)}` }],
  ['graphql read', `/any?documentId=sha256:${hash('sha256', KNOWN)}`, { variables: {} }],
  ['graphql read', '/any?documentId=listed-1', ''],
  ['graphql', '/any', { documentId: hash('sha256', KNOWN) }],
  ['graphql', '/any', { documentId: 'unlisted' }],
  ['graphql', '/any?documentId=unlisted', { documentId: 'listed-1' }],
  ['graphql', '/any?documentId=listed-1', { query: 'mutation { a }' }],
  ['graphql', '/any', '{"query":"mutation { a }","query":"{ a }"}'],
  ['other', '/orders', { item: 1 }],
  ['streams', '/orders', { query: KNOWN }, 'application/json; charset=utf-16'],
  ['streams', '/upload', 'bytes', 'application/octet-stream'],
])('%s: %s %j', (expected, ...request) => {
  post('/any', { query: KNOWN })
  expect(post(...request).as).toBe(expected)
})

test('the order of members counts where it is the order to sort by', () => {
  const keyOf = (body) => post('/_search', body).key
  expect(keyOf({ query: { a: 1, b: 2 }, size: 1 })).toBe(keyOf({ size: 1, query: { b: 2, a: 1 } }))
  expect(keyOf({ sort: { a: 'asc', b: 'asc' } })).not.toBe(keyOf({ sort: { b: 'asc', a: 'asc' } }))
})
