// A Fastify app that only proxies: node node-peer.js NAME PORT UPSTREAM
import Fastify from 'fastify'
import { interceptors, Pool } from 'undici'

const [name, port, upstream] = process.argv.slice(2)
const app = Fastify()
const undici = name === 'undici deduplicate' ? new Pool(upstream).compose(interceptors.deduplicate()) : undefined
await app.register(import(undici ? '@fastify/http-proxy' : name), { upstream, ...(undici && { undici }) })
await app.listen({ host: '127.0.0.1', port: Number(port), backlog: 65_535 })
