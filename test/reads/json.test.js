import fc from 'fast-check'
import { expect, test } from 'vitest'
import { STEP } from '../../src/http/steps.ts'
import { END, PAUSE, valuesIn } from '../../src/reads/json.ts'
import { jsonRpc } from '../../src/reads/json-rpc.ts'
import { meaningOf } from '../../src/reads/meaning.ts'
import { runNow } from '../../src/singleflight/steps.ts'

const SEEDED = { seed: 1, numRuns: 1000 }
const all = (text, ...options) => [...valuesIn(Buffer.from(text), ...options)]
const json = fc.jsonValue({ stringUnit: 'grapheme', maxDepth: 4 })

function isJson(text) {
  try {
    JSON.parse(text)
    return true
  } catch {
    return false
  }
}

test('the scanner accepts exactly what JSON.parse does', () => {
  const piece = fc.constantFrom(...'{}[],:"\\ \n\t\0-+.eE019tu/é', 'true', 'null', '\\u00e', '""', '')
  const edit = fc.record({ at: fc.nat(), cut: fc.nat(2), piece })
  const property = fc.property(
    json,
    fc.array(edit, { maxLength: 3 }),
    fc.nat(3),
    fc.boolean(),
    (value, edits, depth, mayBeBatch) => {
      const text = edits.reduce(
        (text, { at, cut, piece }) =>
          text.slice(0, at % (text.length + 1)) + piece + text.slice((at % (text.length + 1)) + cut),
        JSON.stringify(value),
      )
      expect(all(text, depth, mayBeBatch).at(-1)?.path === END).toBe(isJson(text))
    },
  )
  fc.assert(property, { ...SEEDED, numRuns: 5000 })
})

test('it gives every value within the depth, with its name and its place', () => {
  const expected = (value, depth, name = '') => [
    ...(depth > 0 && typeof value === 'object' && value ? Object.entries(value) : []).flatMap(([key, each]) =>
      expected(each, depth - 1, Array.isArray(value) ? '' : key),
    ),
    [name, value],
  ]
  const property = fc.property(json, fc.nat(4), fc.nat(2), (value, depth, indent) => {
    const bytes = Buffer.from(JSON.stringify(value, null, indent))
    const got = all(bytes, depth).slice(0, -1)
    expect(got.map(({ name, start, end }) => [name, JSON.parse(bytes.subarray(start, end))])).toEqual(
      expected(JSON.parse(bytes), depth),
    )
  })
  fc.assert(property, SEEDED)
})

test('each item of a batch is a message, and no name can pass for a path', () => {
  const paths = all('[{"a":[1],"a.b":2},3]', 2, true).map(({ path }) => path)
  expect(paths).toEqual(['.a[]', '.a', '.?', '', '', 'batch', END])
})

test.each([
  ['a string', (size) => `"${'a\\"'.repeat(size / 3)}"`],
  ['white space', (size) => `${' '.repeat(size)}1`],
  ['small objects', (size) => `[${'{},'.repeat(size / 3)}{}]`],
])('%s is read with a pause in each step', (_, textOf) => {
  for (const steps of [6, 60]) {
    const pauses = all(textOf(steps * STEP), 0).filter((value) => value === PAUSE).length
    expect(Math.abs(pauses - steps)).toBeLessThanOrEqual(1)
  }
})

test('two texts have one meaning exactly when they parse to the same', () => {
  const name = fc.constantFrom('a', 'b', 'c', 'x'.repeat(200))
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(1, '1', null, 'y'.repeat(200), '#'),
      fc.array(tie('value'), { maxLength: 2 }),
      fc.dictionary(name, tie('value'), { maxKeys: 3 }),
    ),
  }))
  const sorted = (_, each) =>
    each && typeof each === 'object' && !Array.isArray(each)
      ? Object.fromEntries(Object.entries(each).sort(([a], [b]) => a.localeCompare(b)))
      : each
  const keyOf = (text) => runNow(meaningOf(Buffer.from(text))).key
  const property = fc.property(value, value, (a, b) => {
    expect(keyOf(JSON.stringify(a))).toBe(keyOf(JSON.stringify(a, sorted, 1)))
    expect(keyOf(JSON.stringify(a)) === keyOf(JSON.stringify(b))).toBe(
      JSON.stringify(a, sorted) === JSON.stringify(b, sorted),
    )
  })
  fc.assert(property, SEEDED)
})

test('an equal body is read once', () => {
  const body = Buffer.from(JSON.stringify(Array(1000).fill({ once: 1 })))
  const [first, second] = [0, 1].map(() => [...meaningOf(body)].length)
  expect(first).toBeGreaterThan(2000)
  expect(second).toBe(1)
})

test('ten times the failed calls take ten times the steps', () => {
  const stepsFor = (count) => {
    const ids = Array.from({ length: count }, (_, i) => 1000 + i)
    const body = JSON.stringify(ids.map((id) => ({ jsonrpc: '2.0', id, error: { message: 'at line '.repeat(5000) } })))
    return [...jsonRpc.judge(Buffer.from(body), { reading: { ids: ids.map((id) => Buffer.from(`${id}`)) } })].length
  }
  expect(stepsFor(100) / stepsFor(10)).toBeCloseTo(10, 0)
})
