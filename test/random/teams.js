// The part of the origin that serves several users: public, team and personal paths side by side on one route.

/** The routes on which responses may cross credentials. */
export const CROSSING = /^\/(users|teams|public|tenants)\//
export const TEAM_PATHS = [
  '/news',
  '/news',
  '/report',
  '/report',
  '/report',
  '/turning',
  '/me',
  '/limited',
  '/quota',
  '/vary/news',
]
export const EXPIRED = 'Bearer expired'
/** Its lookups name a team that it has since left. */
const MOVED = 'Bearer moved'
/** The one user whom `/quota` refuses. */
export const GREEDY = 'Bearer a'
export const TEAM_USERS = [
  { authorization: 'Bearer a', 'accept-profile': 'acme' },
  { cookie: 'sid=c', 'accept-profile': 'acme' },
  { authorization: 'Bearer e' },
  { 'x-api-key': 'f' },
  { authorization: EXPIRED },
  { authorization: MOVED },
]

const loggedOut = new Set()

const PUBLIC = [{ 'cache-control': 'public, max-age=5' }, { 'cache-control': 's-maxage=5' }]
/** Each is one rule away from permission. */
const ALMOST_PUBLIC = [
  {},
  { 'cache-control': 'public, max-age=0' },
  { 'cache-control': 'max-age=5' },
  { 'cache-control': 'public, max-age=5, s-maxage=0' },
  { 'cache-control': 's-maxage=5, no-cache' },
  { 'cache-control': 's-maxage=5', vary: 'Authorization' },
  { vary: 'Singleflight-Scope, Cookie' },
]

/** Users b and f have no team, and neither have visitors. Those who are red at home are not so at the other tenant. */
function teamOf({ authorization, cookie, 'accept-profile': profile, 'x-forwarded-prefix': prefix }) {
  if (profile || prefix?.endsWith('/acme')) return authorization === 'Bearer a' ? 'owners' : undefined
  const session = /sid=(request.*)/.exec(cookie)?.[1]
  if (session) return loggedOut.has(session) ? undefined : 'red'
  if (authorization === 'Bearer a' || authorization === MOVED) return 'red'
  return authorization === 'Bearer e' ? 'blue' : cookie?.includes('sid=c') ? 'red' : undefined
}

export function answerLookup({ headers }, res, random) {
  const team = teamOf(headers)
  if (random(30) === 0) return res.destroy()
  if (!team) return res.writeHead(headers.authorization === EXPIRED ? 401 : 204).end()
  res.writeHead(204, { 'singleflight-scope': team, 'cache-control': `private, max-age=${random(2)}` }).end()
}

/** Gives the headers and status of an answer, and the audience for which it is meant. None means its own user. */
export function audienceFor({ headers }, path, version, random) {
  const pick = (list) => list[random(list.length)]
  if (headers.authorization === EXPIRED)
    return { status: 401, marks: pick([PUBLIC[0], { vary: 'Singleflight-Scope' }]) }
  if (path.endsWith('/quota'))
    return headers.authorization === GREEDY
      ? { status: 429, marks: pick([PUBLIC[0], { vary: 'Singleflight-Scope' }]) }
      : { audience: 'anyone', marks: pick(PUBLIC) }
  if (path.endsWith('/news') || (path.endsWith('/turning') && version % 2 === 0))
    return { audience: 'anyone', marks: pick(PUBLIC) }
  if (!path.endsWith('/report')) return { marks: pick(ALMOST_PUBLIC) }
  const vary = 'Singleflight-Scope'
  const marks = { vary, ...pick([{}, ...PUBLIC]) }
  if (headers.authorization === MOVED) return { audience: 'blue', marks: { vary, 'singleflight-scope': 'blue' } }
  // It trusts the proxy's header, so a forged one would open a team's report. Without a team the report is personal.
  return { audience: headers['singleflight-scope'] ?? teamOf(headers), marks }
}

export function isInAudience(audience, sent, target) {
  const headers = { ...sent, 'x-forwarded-prefix': /^\/tenants\/\w+/.exec(target)?.[0] }
  return (
    audience === 'anyone' || audience === teamOf(headers) || (audience === 'blue' && headers.authorization === MOVED)
  )
}

/**
 * A user who reads a team's report, logs out with one more cookie, and asks again. It tells whether they were still
 * given the report, which a lookup that outlived the logout would do.
 */
export async function readsAfterLogout(proxy, id, agent) {
  const send = (path, method, cookie) =>
    proxy.send(`/teams${path}`, { method, agent, headers: { cookie, 'x-request-id': `${id}-${method}` } })
  await send('/report', 'GET', `sid=${id}`)
  const { status } = await send('/logout', 'POST', `refresh=${id}; sid=${id}`)
  return status === 204 && (await send('/report', 'GET', `sid=${id}`)).text.includes('"audience":"red"')
}

export function logOut({ headers }, res) {
  loggedOut.add(/sid=(.*)/.exec(headers.cookie)[1])
  res.writeHead(204).end()
}
