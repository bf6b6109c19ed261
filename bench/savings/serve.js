import { once } from 'node:events'

/** Takes an Express app or one of Node's servers. */
export async function serve(app) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { port: server.address().port, stop: () => server.close().closeAllConnections() }
}
