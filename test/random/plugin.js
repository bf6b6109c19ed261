// A hook that takes its time, and sets a header that only its own client may get.
import { setImmediate as nextTurn } from 'node:timers/promises'

export default async function (app) {
  app.addHook('onRequest', async (request, reply) => {
    reply.header('x-hooked-for', request.headers['x-request-id'])
    await nextTurn()
  })
}
