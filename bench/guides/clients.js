// Each client has its own connections and its own loopback address, as the proxy tells senders apart by address too.
import assert from 'node:assert/strict'
import { Agent, buildConnector, fetch } from 'undici'
import { visitor } from '../savings/addresses.js'

export function clientsOf({ ca }, counter) {
  const agents = new Map()
  const agentOf = (i) => {
    const connector = buildConnector({ localAddress: `127.0.1.${i + 1}`, ca, allowH2: true })
    const connect = (options, done) =>
      connector({ ...options, servername: 'localhost' }, (error, socket) =>
        !error && ca && socket.alpnProtocol !== 'h2'
          ? done(new Error('TLS came without HTTP/2.'))
          : done(error, socket),
      )
    return new Agent({ connect, allowH2: true })
  }
  const fetchAs = (i) => async (url, options) => {
    if (!agents.has(i)) agents.set(i, agentOf(i))
    counter.fetches++
    const signal = AbortSignal.timeout(15_000)
    const answer = await fetch(url, { ...options, redirect: 'manual', signal, dispatcher: agents.get(i) })
    const body = await answer.arrayBuffer()
    counter.bytes += body.byteLength
    return new Response(body.byteLength > 0 ? body : null, { status: answer.status, headers: [...answer.headers] })
  }
  return { fetchAs, close: () => Promise.all([...agents.values()].map((agent) => agent.destroy())) }
}

/** It keeps cookies, and comes with those that Google Analytics 4 and Meta's pixel set. */
export function browser({ url, fetchAs }, i, base = '') {
  const cookies = new Map([
    ['_ga', `GA1.1.${1000 + i}.1700000000`],
    ['_ga_K7Q2M9X4LP', `GS1.1.1700000000.${i}.1.1700000000.0.0.0`],
    ['_fbp', `fb.1.1700000000.${1000 + i}`],
  ])
  const ask = async (path, { method = 'GET', form, status = 200 } = {}) => {
    const cookie = [...cookies].map((pair) => pair.join('=')).join('; ')
    const headers = { ...visitor(i), cookie, referer: `${url}${base}/`, ...(method !== 'GET' && { origin: url }) }
    const answer = await fetchAs(i)(url + base + path, { method, headers, body: form && new URLSearchParams(form) })
    for (const line of answer.headers.getSetCookie()) {
      const [, name, value] = /^([^=]+)=([^;]*)/.exec(line)
      if (/max-age=0|1970 /i.test(line)) cookies.delete(name)
      else cookies.set(name, value)
    }
    assert.equal(answer.status, status, `${method} ${path} got ${answer.status}, and not ${status}.`)
    return answer.headers.get('content-type')?.includes('json') ? answer.json() : answer.text()
  }
  return { ask, cookies }
}
