// The origin: an ordinary app, whose resources each have a few habits. It knows nothing of the proxy.
//
// `answerAt` is pure, so that the checks can ask what any request would have got at any moment. `handle` adds the effects.
import { EPOCH, START } from './clock.js'
import { isStaff, PEOPLE } from './people.js'

/** What RFC 9110 section 15.4.5 asks of a 304. */
const IN_EVERY_304 = ['etag', 'cache-control', 'expires', 'vary', 'date']
const HOUR = 3_600_000

const httpDate = (time) => new Date(EPOCH + Math.floor(time)).toUTCString()
const latestBefore = (changes, time) => changes.findLast(({ at }) => at <= time)

export function userOf({ cookie = '', authorization = '', 'x-shop-access-token': token }) {
  return /\bsid=(\w+)/.exec(cookie)?.[1] ?? /^Bearer (\w+)/.exec(authorization)?.[1] ?? token
}

/** `/a`, `/a/1` and `/api/a` all have the habits of the resource `a`. */
export const resourceOf = (path) => /^(?:\/api)?\/(\w+)/.exec(path)?.[1]

function tagHeaders(style, name) {
  if (style === 'spaces') return { 'surrogate-key': `${name} all` }
  if (style === 'commas') return { 'surrogate-key': `${name}, all` }
  if (style === 'capitals') return { 'cache-tag': `${name.toUpperCase()},All` }
  if (style === 'groups') return { 'cache-groups': `"${name}", "all"` }
  const many = style === 'many' && Array.from({ length: 300 }, (_, i) => `node:${i}`).join(' ')
  return many ? { 'surrogate-key': `${name} all ${many}` } : {}
}

export class App {
  #resources
  #habits
  /** By path, when each write was applied. */
  #writes = new Map()
  #access = []
  #teams = []
  #sessions = new Map()
  #jobs = new Map()
  #locks = new Map()
  #quotas = new Map()

  constructor({ resources = {}, app = {} }) {
    this.#resources = resources
    this.#habits = app
  }

  habitsOf(path) {
    return path === '/scope' ? { latency: this.#habits.scopeLatency ?? 10 } : (this.#resources[resourceOf(path)] ?? {})
  }

  teamOf(user, time) {
    const moves = this.#teams.filter((move) => move.user === user)
    return latestBefore(moves, time)?.team ?? PEOPLE[user]?.team
  }

  /** Every team that this user was in between two moments. */
  teamsOf(user, from, to) {
    const moves = this.#teams.filter((move) => move.user === user && move.at > from && move.at <= to)
    return [this.teamOf(user, from), ...moves.map(({ team }) => team)]
  }

  moveToOtherTeam(user, at) {
    this.#teams.push({ user, at, team: this.teamOf(user, at) === 'red' ? 'blue' : 'red' })
  }

  /** The owner's documents become private, or public again. */
  toggleAccess(at) {
    this.#access.push({ at, isClosed: !this.#access.at(-1)?.isClosed })
  }

  change(path, at) {
    for (const each of new Set([path, path.replace(/\/\d+$/, '')]))
      this.#writes.set(each, [...(this.#writes.get(each) ?? []), at])
  }

  addJob(name) {
    this.#jobs.set(name, (this.#jobs.get(name) ?? 0) + 1)
  }

  hasJob(path) {
    return this.#jobs.get(resourceOf(path)) > 0
  }

  versionAt(path, time) {
    const { changesEvery } = this.habitsOf(path)
    const writes = (this.#writes.get(path) ?? []).filter((at) => at <= time)
    const ticks = changesEvery ? Math.floor((time - START) / changesEvery) : 0
    const changedAt = Math.max(writes.at(-1) ?? -HOUR, ticks > 0 ? START + ticks * changesEvery : -HOUR)
    return { version: writes.length + ticks, changedAt }
  }

  /** `serial` numbers this exchange. The response has `once` where it hands out something that nobody else may get. */
  handle(request, time, serial) {
    const habits = this.habitsOf(request.path)
    const refusal = request.path === '/scope' ? undefined : this.#overQuota(request, time)
    const isPlain = !refusal && !request.isWrite && request.method !== 'HEAD'
    const once = isPlain ? this.#handOut(request, habits, time, serial) : undefined
    const response =
      refusal ??
      (request.isWrite ? this.#write(request, habits, time) : this.answerAt(request, time, { serial, given: once }))
    return { ...response, once, headers: this.withCommonHeaders(response.headers, request, time, serial) }
  }

  /** What middleware adds to any response, also to an error. */
  withCommonHeaders(headers, request, time, serial) {
    const cookie = request.path === '/scope' ? undefined : this.#cookieFor(request, time, serial)
    return {
      ...headers,
      date: httpDate(time),
      'x-fetch': `${serial}`,
      ...(this.#habits.echoesIds && { 'x-request-id': request.headers['x-request-id'] }),
      ...(cookie && { 'set-cookie': cookie }),
    }
  }

  /** What a read gets. `team` stands in for the user's own, and `given` is what has just been handed out to it. */
  answerAt(request, time, { serial = 0, given, team } = {}) {
    const { path, query, headers, address } = request
    const habits = this.habitsOf(path)
    const user = userOf(headers)
    const ownTeam = team ?? this.teamOf(user, time)
    if (path === '/scope') {
      const lifetime = `private, max-age=${this.#habits.scopeMaxAge ?? 0}`
      return ownTeam
        ? { status: 204, headers: { 'singleflight-scope': ownTeam, 'cache-control': lifetime }, body: '' }
        : { status: 401, headers: {}, body: 'who?' }
    }
    const isClosed = habits.audience === 'owner' && latestBefore(this.#access, time)?.isClosed
    if (isClosed && user !== 'ann') return { status: 403, headers: {}, body: 'forbidden' }
    if (habits.audience === 'team' && !ownTeam) return { status: 401, headers: {}, body: 'who?' }
    if (habits.audience === 'members' && !ownTeam) return { status: 302, headers: { location: '/login' }, body: '' }
    if (habits.dropsCampaigns && query.utm_source) return { status: 301, headers: { location: path }, body: '' }

    const { version, changedAt } = this.versionAt(path, time)
    const viewers = { user, members: user, team: ownTeam, staff: isStaff(address) ? 'staff' : 'guest' }
    const forms = { language: headers['accept-language'], device: headers['user-agent']?.includes('Mobi') && 'phone' }
    const form = forms[habits.variesBy] || (habits.greetsCampaigns && query.utm_source && 'welcome') || undefined
    const facts = { path, page: query.page, version, viewer: viewers[habits.audience], form }
    if (habits.kind === 'poll' && version <= Number(query.since)) facts.version = 'nothing new'
    if (['queue', 'lock', 'ticket'].includes(habits.kind)) facts.given = given ?? 'nothing'
    const head = this.#headOf(request, habits, { facts, changedAt, isClosed, time, serial })
    return this.#shaped(request, habits, head, facts, serial)
  }

  #headOf({ path }, habits, { facts, changedAt, isClosed, time, serial }) {
    const { lifetime = {}, validators = '', audience } = habits
    const varies = { language: 'Accept-Language', device: 'User-Agent' }[habits.variesBy]
    const vary = [
      !habits.omitsVary && varies,
      audience === 'team' && 'Singleflight-Scope',
      habits.variesByCredentials && 'Cookie, Authorization',
    ].filter(Boolean)
    return {
      'content-type': habits.isPage ? 'text/html' : 'application/json',
      // As in Express, where only the branch for public documents sets a lifetime.
      ...(!isClosed && lifetime),
      ...(!isClosed && lifetime.expires && { expires: httpDate(time + lifetime.expires) }),
      ...(vary.length > 0 && { vary: vary.join(', ') }),
      ...(audience === 'team' && { 'singleflight-scope': facts.viewer }),
      ...(/etag/.test(validators) && { etag: `"${Object.values(facts).join('-').replace(/ /g, '_')}"` }),
      ...(/date/.test(validators) && { 'last-modified': httpDate(changedAt) }),
      ...(habits.offersRanges && { 'accept-ranges': 'bytes' }),
      ...(habits.hasNonce && { 'content-security-policy': `script-src 'nonce-n${serial}'` }),
      ...tagHeaders(habits.tags, resourceOf(path)),
    }
  }

  /** Applies the request's conditions and range, and wraps the facts as the resource's protocol does. */
  #shaped({ method, headers, call }, habits, head, facts, serial) {
    const [tag, since] = [headers['if-none-match'], headers['if-modified-since']]
    const isOld = !tag && since && Date.parse(head['last-modified']) <= Date.parse(since)
    if ((method === 'GET' || method === 'HEAD') && (isOld || (tag && tag === head.etag))) {
      const isSent = ([name]) => (habits.notModified ? IN_EVERY_304.includes(name) : !name.startsWith('content-'))
      const typed = habits.notModified === 'typed' && { 'content-type': 'text/plain' }
      return {
        status: 304,
        headers: { ...Object.fromEntries(Object.entries(head).filter(isSent)), ...typed },
        body: '',
      }
    }
    const content = {
      ...facts,
      ...(habits.filtersByDate && since && !tag && { onlySince: since }),
      ...(habits.timing && { [habits.timing]: 100_000 + serial }),
      padding: '.'.repeat(habits.size ?? 0),
    }
    const wrapped = { graphql: { data: content }, 'json-rpc': { jsonrpc: '2.0', id: call?.id, result: content } }
    const body = JSON.stringify(wrapped[habits.protocol] ?? content)
    const from = habits.offersRanges && method === 'GET' && /^bytes=(\d+)-$/.exec(headers.range ?? '')?.[1]
    if (!from || (headers['if-range'] ?? head.etag) !== head.etag) return { status: 200, headers: head, body }
    const range = `bytes ${from}-${body.length - 1}/${body.length}`
    return { status: 206, headers: { ...head, 'content-range': range }, body: body.slice(from) }
  }

  #handOut({ path }, { kind }, time, serial) {
    const name = resourceOf(path)
    if (kind === 'ticket') return `ticket ${serial}`
    if (kind === 'queue' && this.hasJob(path)) {
      this.#jobs.set(name, this.#jobs.get(name) - 1)
      return `job ${serial}`
    }
    if (kind !== 'lock' || this.#locks.get(name) > time) return undefined
    this.#locks.set(name, time + 2500)
    return 'the lock'
  }

  #write({ path, headers, call }, habits, time) {
    const user = userOf(headers)
    if (habits.guardsWrites && !user) return { status: 401, headers: {}, body: 'who?' }
    if (path === '/team' && user) this.moveToOtherTeam(user, time)
    if (path === '/unlock') this.#locks.clear()
    this.change(path, time)
    const created = habits.creates && `${path.startsWith('/api') ? '/api' : ''}/${habits.creates}`
    if (created) this.change(created, time)
    const results = { graphql: { data: { done: true } }, 'json-rpc': { jsonrpc: '2.0', id: call?.id, result: true } }
    const head = {
      'content-type': 'application/json',
      ...(created && { location: created }),
      ...(habits.purges && { 'cache-group-invalidation': `"${habits.purges}"` }),
    }
    return { status: created ? 201 : 200, headers: head, body: JSON.stringify(results[habits.protocol] ?? 'done') }
  }

  #overQuota({ address }, time) {
    const { quota } = this.#habits
    if (!quota) return undefined
    const window = Math.floor(time / quota.window)
    const id = `${window} ${quota.per === 'address' ? address : ''}`
    this.#quotas.set(id, (this.#quotas.get(id) ?? 0) + 1)
    if (this.#quotas.get(id) <= quota.limit) return undefined
    const retryAfter = quota.saysWhen && { 'retry-after': `${Math.ceil(((window + 1) * quota.window - time) / 1000)}` }
    return {
      status: quota.status,
      headers: { ...retryAfter, ...(quota.status === 403 && { 'x-ratelimit-remaining': '0' }) },
      body: 'slow down',
      isFor: quota.per === 'address' && address,
    }
  }

  /** A session is given a new id when its own is old enough. A balancer's cookie comes with every response. */
  #cookieFor({ headers, path }, time, serial) {
    const [, user, generation] = /\bsid=(\w+)\.(\d+)/.exec(headers.cookie ?? '') ?? []
    const session = this.#sessions.get(user) ?? { generation: 0, since: START }
    const isDue = user && Number(generation) === session.generation && time - session.since > this.#habits.rotatesAfter
    if (!isDue) return this.habitsOf(path).setsCookie ? `lb=${serial}` : undefined
    this.#sessions.set(user, { generation: session.generation + 1, since: time })
    return `sid=${user}.${session.generation + 1}`
  }
}
