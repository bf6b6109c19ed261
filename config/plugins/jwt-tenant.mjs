// Verifies a JWT and replaces it with the tenant that it names, so that all of a tenant's users share one fetch.
//
//   npm install @fastify/jwt
//   JWT_SECRET=... singleflight-proxy --upstream localhost:3000 --plugins ./jwt-tenant.mjs
//
// The origin no longer learns who is asking, and must take X-Tenant from this proxy alone.
import jwt from '@fastify/jwt'

/** Reads below these paths are the same for a whole tenant. Every other request keeps its token. */
const SHARED = /^\/reports(\/[\w-]+)*\/?(\?|$)/

export default async function jwtTenant(app) {
  if (!process.env.JWT_SECRET) throw new Error('set JWT_SECRET')
  await app.register(jwt, { secret: process.env.JWT_SECRET })

  app.addHook('onRequest', async (request, reply) => {
    const { tenant } = await request.jwtVerify()
    if (typeof tenant !== 'string') return reply.code(403).send({ message: 'The token names no tenant.' })
    request.headers['x-tenant'] = tenant
    if (request.method !== 'GET' || !SHARED.test(request.url)) return
    delete request.headers.authorization
    // A cache behind the proxy must still keep users apart.
    reply.header('vary', 'Authorization')
  })
}
