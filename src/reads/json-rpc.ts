// JSON-RPC 2.0 (jsonrpc.org/specification). Each call has an id of its own, which stays out of the key.

import { digest } from '../http/digest.js'
import { canonical, type Json, member, parseRequest } from './json.js'
import { KNOWN_READS, MCP_READS } from './json-rpc-methods.js'
import { mediaTypeOf, OTHER, type Protocol, parametersOf } from './protocol.js'

const MAX_BATCH = 100
/** A whole number or a short string. Servers refuse others in ways of their own. */
const ID = /^(-?\d{1,32}|".{0,256}")$/
const MEMBERS = new Set(['jsonrpc', 'id', 'method', 'params'])

export const jsonRpc: Protocol = {
  name: 'json-rpc',
  depth: 4,
  hasErrorsIn200: true,

  isCandidate: (request) => /^application\/json(-rpc)?$/.test(mediaTypeOf(request)),

  read(request, body, { policy }) {
    if (!body.includes('"jsonrpc"')) return 'other'
    const text = body.toString('latin1')
    const root = parseRequest(text)
    const calls = root?.items ?? (root ? [root] : [])
    // Some servers take a call from the URL too.
    if (
      calls.length === 0 ||
      calls.length > MAX_BATCH ||
      parametersOf(request).some((name) => MEMBERS.has(name.split('[')[0] as string))
    )
      return 'write'
    const [ids, parts]: [string[], string[]] = [[], []]
    for (const call of calls) {
      const [id, method, params] = [member(call, 'id'), member(call, 'method')?.value as string, member(call, 'params')]
      const isPlain =
        member(call, 'jsonrpc')?.value === '2.0' && [...(call.members?.keys() ?? [])].every((name) => MEMBERS.has(name))
      const isRead = KNOWN_READS.has(method) || policy.rpcReads.includes(method)
      if (!isPlain || !isRead || !id || !ID.test(text.slice(id.start, id.end)) || (params && isAtPending(params)))
        return 'write'
      // MCP's second round carries a person's answers, and state that is good once.
      if (MCP_READS.has(method) && (member(params, 'inputResponses') ?? member(params, 'requestState'))) return 'write'
      ids.push(text.slice(id.start, id.end))
      parts.push(`${method} ${params ? canonical(params, text) : ''}`)
    }
    const sent = ids.map((id) => Buffer.from(id, 'latin1'))
    // Answers are matched by id, so no two may be taken for the same.
    if (sent.length > 1 && new Set(sent.map(asEchoed)).size < sent.length) return 'write'
    return { key: digest(`${root?.items ? 'batch' : 'call'}\n${parts.join('\n')}`), ids: sent }
  },

  judge(body, _head, { reading }, text) {
    const answers = body?.items ?? (body ? [body] : [])
    const isAnswer = (each: Json): boolean =>
      member(each, 'jsonrpc')?.value === '2.0' &&
      member(each, 'id') !== undefined &&
      ['result', 'error'].some((name) => member(each, name))
    if (answers.length === 0 || !answers.every(isAnswer)) return OTHER
    const asked = (reading?.ids ?? []).map(asEchoed)
    const ids = answers.map((answer) => {
      const { start, end } = member(answer, 'id') as Json
      return { start, end, call: asked.indexOf(asEchoed(Buffer.from(text.slice(start, end), 'latin1'))) }
    })
    if (answers.some((answer) => member(answer, 'result', 'resultType')?.value === 'input_required'))
      return { shape: 'personal' }
    const hasError = answers.some((answer) => saysNotYet(member(answer, 'result')))
    // An error may quote the call, or name its id.
    const errors = answers
      .flatMap((answer) => member(answer, 'error') ?? [])
      .map(({ start, end }) => text.slice(start, end))
    const isQuoted = (id: string): boolean =>
      errors.some((error) =>
        id.startsWith('"') ? error.includes(id.slice(1, -1)) : error.split(/[^\w-]+/).includes(id),
      )
    const isMatched = ids.every(({ call }) => call !== -1) && !asked.some(isQuoted)
    return { shape: hasError || !isMatched ? 'error' : 'answer', ids: isMatched ? ids : undefined }
  },
}

/** A null says so of a receipt or a block. Solana has it in `value`, or in a list with a place for each account. */
function saysNotYet(result: Json | undefined): boolean {
  const found = member(result, 'value') ?? result
  return !found || [found, ...(found.items ?? [])].some(({ value }) => value === null)
}

/** The pending block has the caller's own latest transactions in it. */
function isAtPending({ value, items, members }: Json): boolean {
  if (typeof value === 'string') return value.length < 16 && value.trim().toLowerCase() === 'pending'
  return [...(items ?? members?.values() ?? [])].some(isAtPending)
}

/** A server may write an id anew, and so round 2^53 + 1 or undo an escape. */
function asEchoed(id: Buffer): string {
  return JSON.stringify(JSON.parse(id.toString()))
}
