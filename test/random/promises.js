// What the crowd checks of each answer.
import { BANNED, END, loginFor, whoIs, withoutTracking } from './origin.js'
import { brokenRpcPromise, RPC } from './rpc.js'
import { EXPIRED, isInAudience } from './teams.js'
import { hasOthersPart, markOf } from './unmarked.js'

/** `floor` is the oldest version that this request may be shown. */
export function brokenPromise({ target, headers, body = '' }, result, floor) {
  const id = headers['x-request-id']
  const isOwnOrAbsent = (name, own = id) => [undefined, own].includes(result.headers[name])
  if (!isOwnOrAbsent('x-request-id')) return "another's request id"
  if (!isOwnOrAbsent('x-hooked-for')) return "a header from another's hook"
  if (!isOwnOrAbsent('x-csrf-token', `for-${id.replace('request', '')}`)) return "another's token"
  if (result.headers['set-cookie']?.some((cookie) => cookie !== `for=${id}`)) return "another's cookie"
  if (result.status === 301 && result.headers.location === target) return 'a redirect to the same URL'
  if (result.status === 302 && result.headers.location !== loginFor(headers)) return "a redirect with another's referer"

  if (result.status === 401 && headers.authorization !== EXPIRED) return "another's 401"
  if (/scope/i.test(result.rawHeaders)) return 'a scope reached a client'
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
  // A route that does not coalesce passes each request on with all its cookies.
  if (stamp.sawDropped && !/^\/held\/[^/]+\/personal|\/session/.test(target))
    return 'a dropped cookie reached the origin'
  const edits = [stamp.edgeKey === 'ours', result.headers['x-edge'] === 'yes']
  if (edits.includes(!target.startsWith('/edge/'))) return "another route's headers"
  if (stamp.banned && headers['x-forwarded-for'] !== BANNED) return "another's refusal"
  const isSameTenant = stamp.who.split('|').at(-1) === (headers['x-tenant'] ?? '')
  const isMeant = stamp.audience
    ? isSameTenant && isInAudience(stamp.audience, headers, target)
    : stamp.who === whoIs(headers)
  const isOwn = isMeant && stamp.url === withoutTracking(target) && stamp.asked === body
  if (hasOthersPart({ target, headers }, stamp)) return "another's unmarked answer"
  if (stamp.since && stamp.since !== headers['if-modified-since']) return "an answer for another's date"
  if ('cursor' in stamp && stamp.cursor !== (headers['if-none-match'] ?? null)) return "an answer for another's cursor"
  if (
    !isOwn ||
    (stamp.only && stamp.only !== markOf(id)) ||
    (stamp.agent ?? headers['user-agent']) !== headers['user-agent']
  )
    return "another's answer"
  return stamp.version < floor ? `an old answer: version ${stamp.version}, not ${floor}` : undefined
}
