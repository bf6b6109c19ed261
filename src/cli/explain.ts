// The `explain` command: what the proxy would make of one request. It prints names, and never a value.

import { validateHeaderName } from 'node:http'
import { SetupError } from '../config/error.js'
import type { RouteSettings } from '../config/schema.js'
import { allRoutes, type Settings } from '../config/schema.js'
import { cookiesIn } from '../http/cookies.js'
import { Failure, LARGE_BODY } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { pathOf, resourceOf, showPath } from '../http/path.js'
import { hasAmbiguousQuery } from '../key/key.js'
import { isValidator } from '../key/names.js'
import type { Request } from '../key/request.js'
import { type Message, RequestHead } from '../key/request-head.js'
import { PersistedQueries } from '../reads/persisted-queries.js'
import { type Bypassing, treatmentOf, UPGRADE } from '../reads/treatment.js'
import { RoutePolicy } from '../route/policy.js'
import { Router } from '../routing/router.js'
import { parentsWritten } from '../routing/writes.js'
import { FORWARDED_METHODS } from '../server/admit.js'
import { isHandshake } from '../server/upgrade-offer.js'
import { isRevalidation } from '../sharing/revalidation.js'
import { runNow } from '../singleflight/steps.js'
import { summaryOf } from '../telemetry/reasons.js'
import type { GivenRequest } from './arguments.js'

type Line = [label: string, text: string]

export function explain(settings: Settings, given: GivenRequest): string {
  return linesFor(settings, given)
    .filter(([, text]) => text !== '')
    .map(([label, text]) => `${`${label}:`.padEnd(14)}${text}\n`)
    .join('')
}

function linesFor(settings: Settings, given: GivenRequest): Line[] {
  const method = given.method?.toUpperCase() ?? (given.body === undefined ? 'GET' : 'POST')
  if (!FORWARDED_METHODS.includes(method)) throw new SetupError('flag -X: expected a method that the proxy forwards.')
  const message = messageOf(given)
  const path = pathOf(message.target)
  const routes = allRoutes(settings)
  const match = new Router(routes.map((each) => ({ settings: each }))).match(message.host, path)
  if (match instanceof Failure) return [['Refused', `${match.status}. ${match.detail}`]]
  const route = match.settings
  const hidesScope = routes.some(({ scopePath }) => scopePath !== undefined)
  const policy = new RoutePolicy(route, { processId: 'explain', hidesScope })
  const head = RequestHead.parse(message, policy.headers)
  if (head instanceof Failure) return [['Refused', `${head.status}. ${head.detail}`]]
  if (policy.isTooLarge(head)) return [['Refused', `${LARGE_BODY.status}. ${LARGE_BODY.detail}`]]
  const request = { method, target: message.target, path, head, body: Buffer.from(given.body ?? '') }
  const sent = Fields.from(message.rawHeaders)
  const opensWebSocket =
    sent.tokens('connection').includes('upgrade') &&
    isHandshake({ method, headers: Object.fromEntries(sent.names.map((name) => [name, sent.get(name)])) })
  const { protocols } = policy
  const found = runNow(protocols.read(request, request.body, new PersistedQueries(() => {})))
  const byHead = opensWebSocket ? UPGRADE : treatmentOf(request, protocols)
  const treatment = byHead.name === 'read-body' ? treatmentOf(request, protocols, found) : byHead
  const isShared = treatment.name === 'coalesce'
  const asRead = typeof found === 'object' ? `It is a read in ${found.protocol}.` : `${method} is in methods.`
  const why = 'reason' in treatment ? whyBypassed(request, treatment) : asRead
  const lines: Line[] = [
    ['Request', `${method} ${showPath(path)}`],
    ['Route', route.name],
    ['Coalesced', `${isShared ? 'Yes' : 'No'}. ${why}`],
    ['Added', policy.headers.added?.map(([name]) => `header ${name}`).join(', ') ?? ''],
  ]
  if (treatment.name === 'write') return [...lines, ['Seen by', whoSees(request, route)]]
  return isShared ? [...lines, ...keyLinesFor(request, sent, policy), ['Fresh', whatIsSeen(request, route)]] : lines
}

function senderIn({ head }: Request): string {
  return head.sender.length > 0 ? 'with any of its credentials' : 'from its address without credentials'
}

function whoSees(write: Request, { freshness }: RouteSettings): string {
  const [parent] = parentsWritten(write.method, [resourceOf(write.path)], write.head.overridesMethod)
  const others = `${parent ? `, of ${showPath(parent)}` : ''}, and of any path ${senderIn(write)}`
  return `Later reads of its path${freshness === 'loose' ? '' : others}. They share no fetch that began before it ended.`
}

function whatIsSeen(read: Request, { freshness }: RouteSettings): string {
  if (freshness === 'strict' || read.head.asksFresh) return 'It shares no fetch that began before it arrived.'
  const below = read.path === '/' ? '' : ', a PUT, PATCH or DELETE one segment below it'
  const others = freshness === 'loose' ? '' : `${below}, or any write ${senderIn(read)}`
  return `It shares no fetch that began before a write to its path${others}.`
}

function messageOf({ url = '', headers, body }: GivenRequest): Message {
  const whole = url.startsWith('/') ? `http://localhost${url}` : url.includes('://') ? url : `http://${url}`
  const parsed = URL.canParse(whole) ? new URL(whole) : undefined
  if (!parsed || !/^https?:$/.test(parsed.protocol))
    throw new SetupError("explain: give the request's URL or path, such as http://localhost:8080/products?page=2.")
  const fields = new Fields()
  for (const header of headers) {
    const name = header.slice(0, Math.max(0, header.indexOf(':')))
    try {
      validateHeaderName(name)
    } catch {
      throw new SetupError('flag -H: expected a header such as "Accept: text/html".')
    }
    fields.add(name, header.slice(name.length + 1).trim())
  }
  // What curl would add.
  const usual = {
    host: parsed.host,
    ...(parsed.username && { authorization: 'Basic' }),
    ...(body && {
      'content-type': 'application/x-www-form-urlencoded',
      'content-length': `${Buffer.byteLength(body)}`,
    }),
  }
  for (const [name, value] of Object.entries(usual)) if (!fields.has(name)) fields.add(name, value)
  return {
    rawHeaders: fields.list,
    host: fields.get('host') as string,
    target: parsed.pathname + parsed.search,
    httpVersion: '1.1',
    hasOpenStream: false,
    peer: { address: '127.0.0.1', protocol: 'http', isTrusted: false },
  }
}

function whyBypassed({ method, head }: Request, { name, reason }: Bypassing): string {
  const byMethod = head.overridesMethod ? 'A header overrides its method.' : `${method} is not in methods.`
  const why = reason === 'method' ? byMethod : summaryOf(reason)
  return name === 'write' && reason !== 'route' && reason !== 'stateful'
    ? `${why.slice(0, -1)}, so it is a write.`
    : why
}

function keyLinesFor(request: Request, sent: Fields, { settings, keys, headers: rules }: RoutePolicy): Line[] {
  const { head, target, path, body } = request
  const keyedParameters = keys.parametersOf(request).map(([name]) => name)
  const parameters = target === path ? [] : target.slice(path.length + 1).split('&')
  const cookiesOf = (fields: Fields): string[] => fields.all('cookie').flatMap(cookiesIn)
  const places = { keyed: ['method', 'host', 'path'], credential: [], ignored: [], dropped: [] } as Record<
    string,
    string[]
  >
  const put = (place: string, part: string): void => void places[place]?.push(part)
  const placeOf = (name: string): string => {
    if (!head.toUpstream.has(name) || head.isEdited(name) || rules.of(name).passesFrom === 'trusted') return 'dropped'
    if (rules.of(name).isCredential) return 'credential'
    const isKeyed = isValidator(name)
      ? !isRevalidation(request)
      : head.keyed.some((each, i) => i % 2 === 0 && each === name)
    return isKeyed ? 'keyed' : 'ignored'
  }

  for (const text of parameters) {
    const name = text.split('=', 1)[0] as string
    put(keyedParameters.includes(name) || hasAmbiguousQuery(request) ? 'keyed' : 'ignored', labelOf('parameter', text))
  }
  for (const name of sent.names)
    if (!['host', 'cookie', 'content-length'].includes(name)) put(placeOf(name), `header ${name}`)
  for (const cookie of cookiesOf(sent))
    put(cookiesOf(head.toUpstream).includes(cookie) ? placeOf('cookie') : 'dropped', labelOf('cookie', cookie))
  if (body?.length) put('keyed', 'body')

  const list = (place: string, more = ''): string =>
    places[place]?.length ? [...new Set(places[place])].join(', ') + more : ''
  const checks = settings.verify ? ', and verify has seen two fetches agree' : ''
  return [
    ['In the key', list('keyed')],
    ['Credentials', list('credential', ". These keep requests apart unless the origin's response allows otherwise.")],
    ['Ignored', list('ignored', ". These are not in the key, and the origin sees only the leader's.")],
    ['Dropped', list('dropped', '. The origin does not see these as they were sent.')],
    ['Shared', `With requests of the same key that overlap it, if the response allows that${checks}.`],
  ]
}

/** Text that is not plainly a name with a value may be a token, as in `?a1b2c3`, `c2VjcmV0==` or `a1b2c3;v=1`. */
function labelOf(kind: string, text: string): string {
  const name = /^([\w.$[\]-]+)=[^=]/.exec(text)?.[1]
  return name ? `${kind} ${name}` : `a ${kind}`
}
