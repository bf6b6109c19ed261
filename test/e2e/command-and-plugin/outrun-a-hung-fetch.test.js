import { expect, test } from 'vitest'
import { fakeTimers, flight, setup, texts, times } from '../../support/setup.js'

/** A proxy that has seen `/r` answered in this time. `pass` moves its clock and its timers on. */
async function knowing(usual, settings) {
  const world = await setup({ forgetAfter: 'auto', ...settings })
  const advance = fakeTimers()
  const pass = (milliseconds) => {
    world.skipTime(milliseconds)
    advance(milliseconds)
  }
  if (usual === undefined) return { ...world, pass }
  const first = world.proxy.send('/r')
  const hit = await world.origin.next()
  pass(usual)
  hit.answer('same')
  await first
  return { ...world, pass }
}

const spares = (proxy) => Promise.all(['won', 'lost'].map((result) => proxy.metric('spare_fetches_total', result)))

test('a spare fetch answers the whole crowd of one that hangs, which is then aborted', async () => {
  const world = await knowing(0)
  const { hit, all } = await flight(world, 4)
  world.pass(1100)
  ;(await world.origin.next()).answer('spare')
  expect(texts(await all)).toEqual(times(5, 'spare'))
  await hit.aborted()
  expect(await spares(world.proxy)).toEqual([1, 0])
  await world.proxy.isAtRest()
})

test('the first fetch serves those of the spare one, if it answers first', async () => {
  const world = await knowing(0)
  const { hit, all } = await flight(world, 1)
  world.pass(1100)
  const spare = await world.origin.next()
  hit.answer('first')
  expect(texts(await all)).toEqual(times(2, 'first'))
  await spare.aborted()
  expect(await spares(world.proxy)).toEqual([0, 1])
})

test('the first fetch serves nobody who came after a write', async () => {
  const world = await knowing(0, { freshness: 'loose' })
  const { hit, all } = await flight(world, 1)
  world.pass(1100)
  await world.origin.next()
  const writing = world.proxy.send('/r', { method: 'PUT' })
  ;(await world.origin.next()).answer()
  await writing
  const late = world.proxy.send('/r')
  const newest = await world.origin.next()
  hit.answer('first')
  expect(texts(await all)).toEqual(['first', 'first'])
  newest.answer('newest')
  expect((await late).text).toBe('newest')
})

test('followers who may not have the spare response stop waiting too, and a spare that fails costs nobody their answer', async () => {
  for (const [fields, status, expected] of [
    [{ 'set-cookie': 'a=1' }, 200, ['first', 'spare', 'own']],
    [{}, 503, ['first', 'first', 'first']],
  ]) {
    const world = await knowing(0)
    const { hit, all } = await flight(world, 2)
    world.pass(1100)
    ;(await world.origin.next()).answer('spare', fields, status)
    if (status === 200) (await world.origin.next()).answer('own')
    await world.proxy.reaches('spare_fetches_total', 1)
    await world.proxy.reaches('waiters', status === 200 ? 1 : 3)
    hit.answer('first')
    expect(texts(await all).sort()).toEqual(expected.sort())
  }
})

test('under verify a leader keeps its own fetch, since the spare response went to another', async () => {
  const world = await knowing(0, { verify: true })
  const { hit, leader, followers } = await flight(world, 2)
  const witness = await world.origin.next()
  world.pass(1100)
  ;(await world.origin.next()).answer('ticket 3')
  witness.answer('ticket 2')
  expect(texts(await followers).sort()).toEqual(['ticket 2', 'ticket 3'])
  hit.answer('ticket 1')
  expect((await leader).text).toBe('ticket 1')
})

test.each([
  ['an endpoint that has never answered', undefined, 2, '/r'],
  ['an endpoint that is usually slow', 2000, 2, '/r'],
  ['a lone request', 0, 0, '/r'],
  ['a long poll', 0, 2, '/r?wait=30'],
  ['an origin with a queue', 0, 2, '/r', { maxUpstreamRequests: 1 }],
  ['auto with forgetAfter: none', 0, 1, '/r', { auto: true, verify: false, forgetAfter: 'none' }],
])('there is none for %s', async (_, usual, followers, path, settings) => {
  const world = await knowing(usual, settings)
  const { hit, all } = await flight(world, followers, undefined, path)
  const queued = settings?.maxUpstreamRequests && (await world.proxy.gather(1, '/other'))
  world.pass(5000)
  expect(await world.proxy.metric('flights_active')).toBe(queued ? 2 : 1)
  world.origin.handler = (other) => other.answer()
  hit.answer()
  await Promise.all([all, queued?.all])
  expect(await spares(world.proxy)).toEqual([0, 0])
})

test('spare fetches stop after the first few, until the route has had more answers', async () => {
  const world = await knowing(0)
  const flights = []
  for (let i = 0; i < 8; i++) flights.push(await flight(world, 1, undefined, `/r?n=${i}`))
  world.pass(1100)
  await world.proxy.reaches('flights_active', 8 + 5)
  for (const { hit } of flights) hit.answer()
  await Promise.all(flights.map(({ all }) => all))
  expect(await spares(world.proxy)).toEqual([0, 5])
})
