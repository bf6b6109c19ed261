import { createHash } from 'node:crypto'
import { expect, test } from 'vitest'
import { advisedConfigOf, each, overlap } from '../../support/advice.js'
import { IS_PLUGIN, setup, startCommand, startProxy } from '../../support/setup.js'

const hashOf = (document) => ({
  persistedQuery: { version: 1, sha256Hash: createHash('sha256').update(document).digest('hex') },
})
const post = (call) => ({ method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(call) })
const [QUERY, MUTATION] = ['query Q { a }', 'mutation M { a }']
const BOTH = `${QUERY} ${MUTATION}`

/** The fetches that four such calls cost, after `earlier` has passed. */
async function fetchesFor(call, earlier, path = '/graphql', world = undefined) {
  const { proxy, origin } = world ?? (await setup({ graphql: true }))
  origin.handler = (hit) => hit.answer()
  if (earlier) await proxy.send('/graphql', post(earlier))
  const before = origin.hits.length
  origin.handler = undefined
  const all = Promise.all(each(4, () => proxy.send(path, post(call))))
  await expect.poll(async () => origin.hits.length - before === 4 || (await proxy.metric('waiters')) === 4).toBe(true)
  origin.handler = (hit) => hit.answer()
  for (const hit of origin.hits.slice(before)) hit.answer()
  await all
  return origin.hits.length - before
}

test.each([
  ['a query whose document has passed', { extensions: hashOf(QUERY) }, { query: QUERY, extensions: hashOf(QUERY) }, 1],
  ['the query of a mixed document', { operationName: 'Q', extensions: hashOf(BOTH) }, { query: BOTH }, 1],
  ['the mutation of a mixed document', { operationName: 'M', extensions: hashOf(BOTH) }, { query: BOTH }, 4],
  ['an unknown document', { extensions: hashOf(QUERY) }, undefined, 4],
  ['a mutation', { extensions: hashOf(MUTATION) }, { query: MUTATION, extensions: hashOf(MUTATION) }, 4],
  [
    'a mutation, claimed by a query',
    { extensions: hashOf(MUTATION) },
    { query: QUERY, extensions: hashOf(MUTATION) },
    4,
  ],
  ['a mutation, sent with a query', { query: QUERY, extensions: hashOf(MUTATION) }, undefined, 4],
])('the hash of %s', async (_, call, earlier, fetches) => expect(await fetchesFor(call, earlier)).toBe(fetches))

test.each([
  ['?operationName=Q', 1],
  ['?op=Q', 1],
  ['?Q', 1],
  ['?operationName=M', 4],
  ['?query=mutation{a}', 4],
  ['?documentId=7', 4],
])('a query sent to %s costs %i', async (query, fetches) =>
  expect(await fetchesFor({ query: BOTH, operationName: 'Q' }, undefined, `/graphql${query}`)).toBe(fetches),
)

test.skipIf(IS_PLUGIN)('a document that passed one worker teaches them all', async () => {
  const world = await setup({ graphql: true, workers: 2 }, startCommand)
  world.origin.handler = (hit) => hit.answer()
  await world.proxy.send('/graphql', post({ query: QUERY, extensions: hashOf(QUERY) }))
  const requests = each(8, () => ['/graphql', post({ extensions: hashOf(QUERY) })])
  await expect.poll(async () => (await overlap(world, requests)).bypassed).toBe(0)
})

test.skipIf(IS_PLUGIN)('advice lists the hashes that it has learned, so that they outlive a restart', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer()
  for (const query of [QUERY, MUTATION, BOTH]) await proxy.send('/graphql', post({ query, extensions: hashOf(query) }))
  await overlap(
    { proxy, origin },
    each(4, () => ['/graphql', post({ extensions: hashOf(QUERY) })]),
  )
  const { config } = await advisedConfigOf(proxy)
  expect(config.persistedQueries).toEqual([hashOf(QUERY).persistedQuery.sha256Hash])
  const restarted = { proxy: await startProxy({ ...config, auto: false, graphql: true }), origin }
  expect(await fetchesFor({ operationName: 'Q', extensions: hashOf(QUERY) }, undefined, '/graphql', restarted)).toBe(1)
})
