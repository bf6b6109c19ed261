// What `auto` saves on steady traffic whose data keeps changing. The clock is virtual, so these figures never vary.
import { expect, test } from 'vitest'
import { seeded } from './random.js'
import { loadProduct } from './world/process.js'
import { play } from './world/world.js'

const product = await loadProduct()
const FETCH_TIME = 300

/** `overlap` is how many visitors arrive during one fetch. */
async function visit(changesEvery, overlap, more) {
  const { next, between } = seeded(1)
  let at = 0
  const events = Array.from({ length: 1500 }, () => {
    at -= Math.round((FETCH_TIME / overlap) * Math.log(1 - next()))
    return { at, by: `visitor-${between(1, 250)}`, target: '/a', process: between(0, 1) }
  })
  const resources = { a: { latency: FETCH_TIME - 2, changesEvery, isPage: true, ...more?.habits } }
  const { visits, fetches } = await play(product, { settings: { auto: true }, resources, events, ...more })
  const waits = visits.map(({ sentAt, answeredAt }) => (answeredAt - sentAt) / FETCH_TIME).sort((a, b) => a - b)
  return {
    saved: 100 * (1 - fetches.length / visits.length),
    mean: waits.reduce((sum, wait) => sum + wait) / waits.length,
    p99: waits[Math.floor(0.99 * waits.length)],
    bodies: visits.map(({ answer }) => answer.body),
  }
}

test.each([
  { changesEvery: 1000, overlap: 1, least: 14 },
  { changesEvery: 1000, overlap: 3, least: 70 },
  { changesEvery: 1000, overlap: 10, least: 86 },
  { changesEvery: 5000, overlap: 1, least: 43 },
  { changesEvery: 5000, overlap: 3, least: 72 },
])('data that changes every $changesEvery ms saves $least% at an overlap of $overlap', async (row) => {
  const { saved, mean, p99 } = await visit(row.changesEvery, row.overlap)
  expect(saved).toBeGreaterThan(row.least)
  expect(mean).toBeLessThan(1.02)
  expect(p99).toBeLessThan(3)
})

test.each([
  ['two workers', { processes: 2 }],
  ['two replicas', { processes: 2, hasRedis: true }],
  ['cache', { settings: { auto: true, cache: '1m' } }],
])('the next flight is the witness with %s too', async (_, more) => {
  expect((await visit(1000, 10, more)).saved).toBeGreaterThan(86)
})

test('no ticket goes out twice', async () => {
  const { bodies } = await visit(0, 10, { processes: 2, habits: { kind: 'ticket' } })
  expect(new Set(bodies).size).toBe(bodies.length)
})
