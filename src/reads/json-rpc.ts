// JSON-RPC 2.0 (jsonrpc.org/specification). Each call has an id of its own, which stays out of the key.

import { digest } from '../http/digest.js'
import type { Steps } from '../singleflight/steps.js'
import { END, findWords, type JsonValue, scalarOf, valuesIn, wordsOf } from './json.js'
import { KNOWN_READS, MCP_READS } from './json-rpc-methods.js'
import { meaningOf } from './meaning.js'
import { type Judgement, mediaTypeOf, OTHER, type Protocol, parametersOf } from './protocol.js'

/** The members of one call or one answer, by name. */
type Message = Map<string, JsonValue>

const SIGN = Buffer.from('"jsonrpc"')
const MAX_BATCH = 100
/** A whole number or a short string. Servers refuse others in ways of their own. */
const ID = /^(-?\d{1,32}|".{0,256}")$/
const MAX_ID = 2048
const MEMBERS = new Set(['jsonrpc', 'id', 'method', 'params'])
/** MCP's second round carries a person's answers, and state that is good once. */
const OF_A_SECOND_ROUND = /^(inputResponses|requestState|\*)$/

export const jsonRpc: Protocol = {
  name: 'json-rpc',
  hasErrorsIn200: true,

  isCandidate: (request) => /^application\/json(-rpc)?$/.test(mediaTypeOf(request)),

  hasSigns: (_, body) => body.includes(SIGN),

  *read(request, body, { policy }) {
    // Some servers take a call from the URL too.
    if (parametersOf(request).some((name) => MEMBERS.has(name.split('[')[0] as string))) return 'write'
    const [ids, parts]: [Buffer[], string[]] = [[], []]
    const call: Message = new Map()
    for (const value of valuesIn(body, 1, true)) {
      yield
      if (value.path === END) {
        // Answers are matched by id, so no two may be taken for the same.
        if (ids.length === 0 || (ids.length > 1 && new Set(ids.map(asEchoed)).size < ids.length)) return 'write'
        return { key: digest(`${value.kind}\n${parts.join('\n')}`), ids }
      }
      if (value.parent?.path === '') {
        if (!MEMBERS.has(value.name) || call.has(value.name)) return 'write'
        call.set(value.name, value)
      }
      if (value.path !== '') continue
      const [method, id, params] = [textIn(body, call, 'method'), idIn(body, call), call.get('params')]
      const isRead = KNOWN_READS.has(method) || policy.rpcReads.includes(method)
      if (textIn(body, call, 'jsonrpc') !== '2.0' || !isRead || !id || !ID.test(id.toString('latin1'))) return 'write'
      const meaning = params && (yield* meaningOf(body.subarray(params.start, params.end)))
      // The pending block has the caller's own latest transactions in it.
      if (params && (!meaning || meaning.saysPending)) return 'write'
      if (MCP_READS.has(method) && meaning?.names.some((name) => OF_A_SECOND_ROUND.test(name))) return 'write'
      if (ids.push(Buffer.from(id)) > MAX_BATCH) return 'write'
      parts.push(`${method} ${meaning?.key ?? ''}`)
      call.clear()
    }
    return 'write'
  },

  *judge(body, { reading }) {
    const asked = (reading?.ids ?? []).map(asEchoed)
    const [ids, errors]: [NonNullable<Judgement['ids']>, Buffer[]] = [[], []]
    const answer: Message = new Map()
    let [saysNotYet, isPersonal] = [false, false]
    for (const value of valuesIn(body, 3, true)) {
      yield
      switch (value.path) {
        // A null says "not yet" of a receipt or a block. Solana has it in `value`, or in a list with a place for each account.
        case '.result[]':
        case '.result.value':
        case '.result.value[]':
          saysNotYet ||= value.kind === 'null'
          break
        case '.result.resultType':
          isPersonal ||= scalarOf(body, value) === 'input_required'
          break
        case '.jsonrpc':
        case '.id':
        case '.result':
        case '.error':
          if (answer.has(value.name)) return OTHER
          answer.set(value.name, value)
          break
        case '': {
          const [id, result, error] = [idIn(body, answer), answer.get('result'), answer.get('error')]
          if (textIn(body, answer, 'jsonrpc') !== '2.0' || !id || !(result ?? error)) return OTHER
          const { start, end } = answer.get('id') as JsonValue
          if (ids.push({ start, end, call: asked.indexOf(asEchoed(id)) }) > MAX_BATCH) return OTHER
          saysNotYet ||= !result || result.kind === 'null'
          if (error && error.kind !== 'null') errors.push(body.subarray(error.start, error.end))
          answer.clear()
          break
        }
        case END: {
          if (ids.length === 0 || isPersonal) return isPersonal ? { shape: 'personal' } : OTHER
          const isMatched = ids.every(({ call }) => call !== -1) && !(yield* quotesAny(errors, asked))
          return { shape: saysNotYet || !isMatched ? 'error' : 'answer', ids: isMatched ? ids : undefined }
        }
      }
    }
    return OTHER
  },
}

function textIn(body: Buffer, message: Message, name: string): string {
  const value = message.get(name)
  return (value?.kind === 'string' && (scalarOf(body, value) as string | undefined)) || ''
}

function idIn(body: Buffer, message: Message): Buffer | undefined {
  const id = message.get('id')
  return id && id.end - id.start <= MAX_ID ? body.subarray(id.start, id.end) : undefined
}

/** An error may quote the call, or name its id. An id is sought by its longest word, and one that has none may be anywhere. */
function* quotesAny(errors: readonly Buffer[], ids: readonly string[]): Steps<boolean> {
  if (errors.length === 0) return false
  const words = new Set(ids.map((id) => wordsOf(id).reduce((a, b) => (b.length >= a.length ? b : a), '')))
  for (const error of errors) if (words.has('') || (yield* findWords(error, words)).size > 0) return true
  return false
}

/** A server may write an id anew, and so round 2^53 + 1 or undo an escape. */
function asEchoed(id: Buffer): string {
  return JSON.stringify(JSON.parse(id.toString()))
}
