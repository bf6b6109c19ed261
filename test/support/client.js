// Plain clients. They need no test runner, so the soak and the benchmark use them too.
import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'

/**
 * One request. The promise never rejects: a broken exchange has `error`. It also has `leave()`, and `response`,
 * which resolves with the stream when the head is in. With `paused`, nothing is read until that stream is resumed.
 */
export function send(url, path, { body, paused, onData, ...options } = {}) {
  const { hostname, port } = new URL(url)
  const request = http.request({ host: hostname, port, path, agent: false, maxHeaderSize: 1 << 18, ...options })
  const chunks = []
  const done = new Promise((resolve) => {
    const finish = (error) => {
      const { statusCode: status, headers = {}, rawHeaders, trailers, statusMessage } = request.res ?? {}
      const bytes = Buffer.concat(chunks)
      resolve({
        status,
        statusMessage,
        headers,
        rawHeaders,
        trailers,
        bytes,
        text: bytes.toString('latin1', 0, 1 << 20),
        error,
      })
    }
    request.on('error', finish).on('response', (response) => {
      if (paused) response.pause()
      response
        .on('data', onData ?? ((chunk) => chunks.push(chunk)))
        .on('end', () => finish())
        .on('error', finish)
    })
  })
  if (body !== undefined && !request.hasHeader('transfer-encoding'))
    request.setHeader('content-length', Buffer.byteLength(body))
  request.end(body)
  return Object.assign(done, {
    leave: () => request.destroy(),
    response: new Promise((resolve) => request.on('response', resolve)),
    received: () => Buffer.concat(chunks).toString(),
  })
}

/** A bare connection. `closed` resolves with all that was received. */
export function connect(url) {
  const socket = net.connect(new URL(url).port, '127.0.0.1')
  const state = { socket, received: '', error: undefined, write: (text) => socket.write(text, 'latin1') }
  socket.on('data', (chunk) => {
    state.received += chunk.toString('latin1')
  })
  socket.on('error', (error) => {
    state.error = error
  })
  state.closed = new Promise((resolve) => socket.on('close', () => resolve(state.received)))
  return state
}

export function sendRaw(url, text) {
  const connection = connect(url)
  connection.write(text)
  return connection.closed
}

/** The sum of a metric's samples whose labels contain `labels`. */
export function sumOf(page, name, labels = '') {
  return page
    .split('\n')
    .filter((line) => line.split(/[{ ]/)[0] === `singleflight_${name}` && line.includes(labels))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
}

/** The ways in which tests talk to a running proxy. */
export function handleOn({ url, adminUrl }) {
  const admin = (path, options) => send(adminUrl, path, options)
  return {
    url,
    adminUrl,
    admin,
    send: (path, options) =>
      send(url, path, { ...options, headers: { host: 'api.test', connection: 'keep-alive', ...options?.headers } }),
    metric: async (name, labels) => sumOf((await admin('/metrics')).bytes.toString(), name, labels),
  }
}

// Below the ephemeral range, so that no outgoing connection takes the port between choice and use.
let nextPort = 20_000 + (process.pid % 120) * 100

/** For programs that cannot pick a port themselves, and for addresses where nothing listens. */
export async function freePort() {
  for (;;) {
    const port = nextPort++
    const probe = net.createServer().listen(port, '127.0.0.1')
    if (await once(probe, 'listening').catch(() => false)) {
      await once(probe.close(), 'close')
      return port
    }
  }
}

export function accepts(port) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1')
    socket.on('error', () => resolve(false)).on('connect', () => resolve(Boolean(socket.destroy())))
  })
}
