// The two Node peers: node node-peer.js plain|deduplicate PORT UPSTREAM
import httpProxy from '@fastify/http-proxy'
import Fastify from 'fastify'
import { interceptors, Pool } from 'undici'

const [kind, port, upstream] = process.argv.slice(2)
const app = Fastify()
const undici = kind === 'deduplicate' ? new Pool(upstream).compose(interceptors.deduplicate()) : undefined
await app.register(httpProxy, { upstream, ...(undici && { undici }) })
await app.listen({ host: '127.0.0.1', port: Number(port), backlog: 65_535 })
