// What the crowd checks of each answer.
import { END, markOf, whoIs } from './origin.js'
import { brokenRpcPromise, RPC } from './rpc.js'

/** `floor` is the oldest version that this request may be shown. */
export function brokenPromise({ target, headers, body = '' }, result, floor) {
  const id = headers['x-request-id']
  const isOwnOrAbsent = (name) => [undefined, id].includes(result.headers[name])
  if (!isOwnOrAbsent('x-request-id')) return "another's request id"
  if (!isOwnOrAbsent('x-hooked-for')) return "a header from another's hook"
  if (result.headers['set-cookie']?.some((cookie) => cookie !== `for=${id}`)) return "another's cookie"

  if (result.status === 304) {
    if (result.headers.etag !== headers['if-none-match']) return "another's 304"
    return Number.parseInt(result.headers.etag.slice(1), 10) < floor ? 'an old 304' : undefined
  }

  if (RPC.test(target.split('?')[0])) return brokenRpcPromise({ body, headers }, result, floor, whoIs(headers))
  const [line, rest] = result.text.split('\n')
  if (!result.error && !result.text.endsWith(END)) return 'a cut body looked whole'
  if (rest === undefined) return undefined
  const stamp = JSON.parse(line)
  if (!result.error && rest.length !== stamp.filler + END.length) return 'a body lost or gained bytes'
  const isOwn =
    stamp.who === whoIs(headers) &&
    stamp.url === target &&
    stamp.asked === body &&
    [undefined, markOf(id)].includes(stamp.only) &&
    [undefined, headers['user-agent']].includes(stamp.agent)
  if (!isOwn) return "another's answer"
  return stamp.version < floor ? `an old answer: version ${stamp.version}, not ${floor}` : undefined
}
