// A TCP relay on loopback, which stands for a network link or for a name whose target moves.
import { once } from 'node:events'
import net from 'node:net'

/** `target()` gives the port for each new connection. `onData(chunk, pass)` may hold back what the near side sends. */
export async function startRelay(target, onData = (_chunk, pass) => pass()) {
  const sockets = new Set()
  const server = net.createServer({ noDelay: true }, (near) => {
    const far = net.connect({ port: target(), host: '127.0.0.1', noDelay: true })
    let turn = Promise.resolve()
    near.on('data', (chunk) => {
      turn = turn.then(() => new Promise((pass) => onData(chunk, pass))).then(() => far.write(chunk))
    })
    far.pipe(near)
    for (const [one, other] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(one.on('error', () => {}).on('close', () => sockets.delete(one) && other.destroySoon()))
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => {
    server.close()
    for (const socket of sockets) socket.destroy()
  }
  return { port: server.address().port, close }
}
