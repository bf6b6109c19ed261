// JSON-RPC among the random traffic: calls and batches with ids of their own, and writes that must each arrive.
import { gunzipSync, gzipSync } from 'node:zlib'

export const RPC = /\/rpc$/
const WRITE = 'eth_sendRawTransaction'

export function isRpcWrite(asked) {
  return asked.includes(WRITE)
}

export function composeRpc(request, random) {
  const id = request.headers['x-request-id']
  const call = (i) => ({
    jsonrpc: '2.0',
    id: random(2) ? `${id}-${i}` : random(1e6) * 10 + i,
    method: request.isWrite && i === 0 ? WRITE : 'eth_getBalance',
    params: [i, request.isWrite ? 0 : random(2)],
  })
  const headers = { ...request.headers, 'content-type': 'application/json' }
  return { ...request, method: 'POST', headers, body: JSON.stringify(random(4) ? call(0) : [call(0), call(1)]) }
}

export function answerRpc(res, status, stamp, requestId, random) {
  const answer = ({ id, method, params }) => ({
    jsonrpc: '2.0',
    id,
    result: { params, who: stamp.who, version: stamp.version, only: method === WRITE ? requestId : undefined },
  })
  const sent = JSON.parse(stamp.asked)
  const text = JSON.stringify(Array.isArray(sent) ? sent.map(answer).reverse() : answer(sent))
  const isPacked = random(8) === 0
  res.writeHead(status, { 'content-type': 'application/json', ...(isPacked && { 'content-encoding': 'gzip' }) })
  res.end(isPacked ? gzipSync(text) : text)
}

export function brokenRpcPromise({ body, headers }, result, floor, who) {
  if (result.error) return undefined
  const text = result.headers['content-encoding'] ? gunzipSync(result.bytes) : result.text
  const answers = [JSON.parse(text)].flat()
  for (const { id, method, params } of [JSON.parse(body)].flat()) {
    const { result: got } = answers.find((answer) => answer.id === id) ?? {}
    if (!got) return "another's JSON-RPC id"
    if (String(got.params) !== String(params) || got.who !== who) return "another's JSON-RPC result"
    if (method === WRITE && got.only !== headers['x-request-id']) return 'a merged write'
    if (got.version < floor) return 'an old JSON-RPC result'
  }
  return undefined
}
