// What the tests of a gateway's edge have in common.
import { once } from 'node:events'
import { readFileSync, renameSync, symlinkSync } from 'node:fs'
import http2 from 'node:http2'
import { dirname, join } from 'node:path'
import tls from 'node:tls'
import { onTestFinished, vi } from 'vitest'
import { folderWith } from './tools.js'

/** A PROXY header of version 2. */
export function binaryHeader(command, family, block) {
  const head = Buffer.from([
    ...Buffer.from('\r\n\r\n\0\r\nQUIT\n'),
    command,
    family,
    block.length >> 8,
    block.length & 255,
  ])
  return Buffer.concat([head, block])
}

/** A certificate's files as the kubelet mounts them: links through one link, which `renew` swaps. */
export function mounted(first) {
  const folder = folderWith()
  const renew = ({ cert }) => {
    symlinkSync(dirname(cert), join(folder, 'next'))
    renameSync(join(folder, 'next'), join(folder, 'data'))
  }
  renew(first)
  for (const file of ['cert.pem', 'key.pem']) symlinkSync(join('data', file), join(folder, file))
  return { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem'), renew }
}

export const pemsOf = ({ cert, key }) => ({ cert: readFileSync(cert), key: readFileSync(key) })

export async function servedName(url) {
  const socket = tls.connect({ port: new URL(url).port, host: '127.0.0.1', rejectUnauthorized: false })
  await once(socket, 'secureConnect')
  const { CN } = socket.getPeerCertificate().subject
  socket.destroy()
  return CN
}

/** Call it before the proxy starts. Its result has the certificates' files read so many times, without the wait. */
export function fakeIntervals() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => vi.useRealTimers())
  return (times) => void vi.advanceTimersByTime(1000 * times)
}

/** One request on an HTTP/2 connection of its own. A body is sent without a length. */
export async function sendHttp2(url, headers, body) {
  const session = http2.connect(url, { rejectUnauthorized: false }).on('error', () => {})
  onTestFinished(() => session.destroy())
  const stream = session.request(headers).on('error', () => {})
  if (body) stream.end(body)
  const [response] = await once(stream.resume(), 'response')
  return response
}

export const membersOf = async (proxy, route = 0) =>
  JSON.parse((await proxy.admin('/routes')).text).routes[route].upstreams
