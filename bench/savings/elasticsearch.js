// The official Elasticsearch client. Since 7.14 it talks to nothing but Elasticsearch, which neither Debian nor
// conda-forge has. So 7.13 meets a real OpenSearch, and version 8, with its own media types, meets a mock.
import { randomInt } from 'node:crypto'
import express from 'express'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { canStartOpenSearch, startOpenSearch } from './opensearch.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

const index = 'sales'
const SHOPS = ['north', 'south']
const MEDIA_TYPE = 'application/vnd.elasticsearch+json'

/** Version 7 wraps each answer, and version 8 does not. */
const bodyOf = (answer) => answer.body ?? answer
const queryOf = (shop) => ({ index, body: { query: { match: { shop } } } })
const sell = (client, shop) => client.index({ index, refresh: true, body: { shop } })

async function search(client, shop) {
  const { hits } = bodyOf(await client.search(queryOf(shop)))
  return { shop: hits.hits[0]._source.shop, sales: hits.total.value }
}

function stackWith(name, library, startServer) {
  const start = async () => {
    installPackages()
    const { Client } = await import(library)
    const server = await startServer()
    const direct = new Client({ node: `http://127.0.0.1:${server.port}` })
    for (const shop of SHOPS) await sell(direct, shop)
    const open = (node) => {
      const clients = times(CLIENTS, (i) => new Client({ node, headers: service(i) }))
      const sold = async () => (await search(direct, SHOPS[0])).sales
      return {
        async burst() {
          const truths = await Promise.all(SHOPS.map((shop) => search(direct, shop)))
          const ask = async (client, i) => ({ got: await search(client, SHOPS[i % 2]), expected: truths[i % 2] })
          return Promise.all(clients.map(ask))
        },
        probe: () => writeTogether(clients, (client) => sell(client, SHOPS[0]), sold),
        close: () => Promise.all([direct, ...clients].map((client) => client.close())),
      }
    }
    return { ...server, open }
  }
  return { name, tag: 'post', start }
}

/** The index and search APIs, with the `took` that differs from one answer to the next. */
function startMock() {
  const documents = []
  const send = (res, body) =>
    res
      .set({ 'X-Elastic-Product': 'Elasticsearch', 'Content-Type': `${MEDIA_TYPE};compatible-with=8` })
      .end(JSON.stringify(body))
  const app = express()
    .use(express.json({ type: ['json', MEDIA_TYPE] }))
    .post(`/${index}/_doc`, (req, res) => {
      const _id = `${documents.length}`
      documents.push({ _index: index, _id, _score: 1, _source: req.body })
      send(res.status(201), { _index: index, _id, _version: 1, result: 'created' })
    })
    .post(`/${index}/_search`, (req, res) => {
      const found = documents.filter(({ _source }) => _source.shop === req.body.query.match.shop)
      send(res, {
        took: randomInt(1, 30),
        timed_out: false,
        _shards: { total: 1, successful: 1, skipped: 0, failed: 0 },
        hits: { total: { value: found.length, relation: 'eq' }, max_score: 1, hits: found.slice(0, 10) },
      })
    })
  return serve(app)
}

export const elasticsearch = stackWith('Elasticsearch client 8, a mock', '@elastic/elasticsearch', startMock)
export const opensearch = {
  ...stackWith('Elasticsearch client 7.13, OpenSearch', 'elasticsearch-7', startOpenSearch),
  lacks: () => (canStartOpenSearch() ? undefined : 'OpenSearch, which it installs with micromamba'),
}
