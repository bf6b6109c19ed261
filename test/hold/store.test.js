import { expect, onTestFinished, test, vi } from 'vitest'
import { Entry } from '../../src/hold/entry.ts'
import { idsOf, Store } from '../../src/hold/store.ts'
import { fakeTimers } from '../support/setup.js'

const LIFETIME = { fresh: 60_000, staleWhileRevalidate: 0, staleIfError: 60_000, isStated: true }
const MANY = 5000

function storeWith(paths, { tags = [], ttl = 60_000, isLoose = false } = {}) {
  const store = new Store(2 ** 30)
  const released = []
  const put = (path, key = path) => {
    const response = { body: { dropReplay: () => released.push(key) } }
    const entry = new Entry({ key, path, response, beganAfter: 0 }, LIFETIME)
    store.set(key, entry, { ...idsOf({ id: path, path }, isLoose, tags), ttl })
  }
  for (const path of paths) put(path)
  const purge = (what) => new Promise((onDone) => store.purge({ ...what, onDone }))
  return { store, released, put, purge }
}
const pages = (count) => Array.from({ length: count }, (_, i) => `/p/${i}`)

test('a long purge takes effect at once, spares what is stored later, and then counts all that it named', async () => {
  const { store, released, put, purge } = storeWith(pages(MANY), { tags: [' all'] })
  const counted = purge({ tags: [' all'] })
  expect(released.length).toBeLessThan(MANY / 2)
  expect(store.get(`/p/${MANY - 1}`)).toBeUndefined()
  put('/new')
  expect({ counted: await counted, released: released.length }).toEqual({ counted: MANY, released: MANY })
  expect(store.get('/new')).toBeInstanceOf(Entry)
})

test('a failed write goes only through what the last one has not, and a later purge still finds all', async () => {
  const { store, put, purge } = storeWith([])
  for (let i = 0; i < MANY; i++) put('/list', `page ${i}`)
  const failedWrite = () => purge({ parents: ['/list'], stale: 'if-error' })
  expect(await failedWrite()).toBe(MANY)
  expect(store.get('page 7').ttlAt(performance.now())).toBeLessThan(0)
  put('/list', 'new page')
  expect(await failedWrite()).toBe(1)
  expect({ purged: await purge({ resources: ['/list'] }), isEmpty: store.isEmpty }).toEqual({
    purged: MANY + 1,
    isEmpty: true,
  })
})

test('a purge that overtakes a failed write misses nothing', async () => {
  const { store, purge } = storeWith(pages(MANY), { tags: [' all'] })
  await Promise.all([purge({ tags: [' all'], stale: 'if-error' }), purge({ prefix: '/p' })])
  expect(store.isEmpty).toBe(true)
})

test('a write to an item leaves the list of a loose route', async () => {
  const { purge } = storeWith(['/list'], { isLoose: true })
  expect([await purge({ parents: ['/list'] }), await purge({ resources: ['/list'] })]).toEqual([0, 1])
})

test.each([
  ['/', 5],
  ['/a', 3],
  ['/ab', 1],
  ['/a/b/c/d/e/f/g', 1],
  ['/a/b/c/d/e/f/x', 0],
])('the prefix %s names %i responses', async (prefix, count) => {
  expect(await storeWith(['/', '/a', '/ab', '/a/b/c/d/e/f/g/h', '/a/b/c/d/e/f/gh']).purge({ prefix })).toBe(count)
})

test('what expires together leaves in slices, and what is still needed stays', async () => {
  const advance = fakeTimers()
  const { store, released } = storeWith(pages(MANY), { ttl: 1 })
  store.keepAtLeast('/p/7', 60_000)
  const [start, clock] = [performance.now(), vi.spyOn(performance, 'now')]
  onTestFinished(() => clock.mockRestore())
  clock.mockReturnValue(start + 1000)
  advance(1000)
  expect(released.length).toBeLessThan(MANY)
  await expect.poll(() => released.length).toBe(MANY - 1)
  expect(store.get('/p/7')).toBeInstanceOf(Entry)
})
