import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { policySettings } from '../../src/config/schema.ts'
import { BREAKS, builtTextOf, withBreak } from './breaks.js'
import { draw } from './draw.js'
import { KNOWN_FAILURES } from './known-failures.js'
import { DRAWN, OUT_OF_REACH, PAIRS } from './settings.js'
import { shrink, simulate } from './simulate.js'
import { storyOf } from './story.js'
import { survey } from './survey.js'
import { loadProduct } from './world/process.js'

const product = await loadProduct()
const SEEDS = { first: 0, count: PAIRS.length }
const namesIn = ({ faults }) => faults.map(({ name }) => name)

test('random runs break no rule', { timeout: 300_000 }, async () => {
  const { seeds, faults } = await survey({ ...SEEDS, known: KNOWN_FAILURES.map(({ name }) => name) })
  expect(seeds).toBe(SEEDS.count)
  expect([...faults].map(([name, [seed]]) => `${name}. See: npm run simulate -- ${seed}`)).toEqual([])
})

test('each known failure still fails, or it would hide new ones', async () => {
  const fixed = []
  for (const each of KNOWN_FAILURES)
    if (!namesIn(await simulate(product, draw(each.seed))).includes(each.name)) fixed.push(each)
  expect(fixed).toEqual([])
})

test('every policy setting is drawn, or listed as out of reach', () => {
  expect([...Object.keys(DRAWN), ...Object.keys(OUT_OF_REACH)].sort()).toEqual(Object.keys(policySettings).sort())
})

test('each two settings meet in those random runs', () => {
  const drawn = Array.from({ length: SEEDS.count }, (_, i) => draw(SEEDS.first + i).settings)
  const names = Object.keys(DRAWN)
  const pairs = names.flatMap((one) => names.map((other) => [one, other]))
  expect(pairs.filter(([one, other]) => !drawn.some((settings) => one in settings && other in settings))).toEqual([])
})

test('a seed replays its run exactly, whatever has run in between', async () => {
  const seeds = Array.from({ length: 12 }, (_, i) => i)
  const timesOf = async (seed) => {
    const { visits, fetches } = (await simulate(product, draw(seed))).history
    return [
      visits.map(({ answeredAt, answer }) => [Math.floor(answeredAt), answer]),
      fetches.map(({ sentAt }) => Math.floor(sentAt)),
    ]
  }
  const [first, second] = [new Map(), new Map()]
  for (const seed of seeds) first.set(seed, await timesOf(seed))
  for (const seed of seeds.toReversed()) second.set(seed, await timesOf(seed))
  expect(second).toEqual(first)
  expect(seeds.some((seed) => draw(seed).processes > 1)).toBe(true)
})

test('a broken rule is noticed, and shrinks to a short story', async () => {
  const name = 'Right: a response is shared that may not be'
  const scenario = {
    events: Array.from({ length: 20 }, (_, i) => ({ at: 30 * i, by: 'eve', target: '/a' })),
    settings: { retries: 3 },
    resources: { a: { setsCookie: true, size: 1000 } },
  }
  await withBreak(BREAKS[0], async (build) => {
    const broken = await loadProduct(build)
    const { history, faults } = await simulate(broken, await shrink(broken, scenario, name))
    expect(history.scenario).toMatchObject({ settings: {}, resources: { a: { setsCookie: true } } })
    expect(history.visits).toHaveLength(2)
    expect(storyOf(history, faults[0])).toMatch(/request 1 gets 200 of fetch 0/)
  })
})

test.each(BREAKS)('the break of this rule still applies: $rule', async (each) => {
  expect(await builtTextOf(each)).toContain(each.text)
})

test('the checks know nothing of the source', () => {
  const folder = new URL('checks/', import.meta.url)
  const knowing = readdirSync(folder).filter((name) =>
    /\/(src|dist)\/|product/.test(readFileSync(new URL(name, folder))),
  )
  expect(knowing).toEqual([])
})
