// Draws a whole scenario from a seed. A scenario is plain data, so that it can be shrunk, printed and kept as a test.
//
// Each run has a few of the settings, habits and faults, and leaves the rest out altogether. With all of them at once,
// one would nearly always hide another.
import { seeded } from './random.js'
import { chooserFor, drawSettings, PAIRS, PERSISTED } from './settings.js'
import { PEOPLE } from './world/people.js'

const control = (value) => ({ 'cache-control': value })
const PUBLIC = [control('public, max-age=1'), control('public, max-age=4'), control('max-age=0, s-maxage=30')]
const LIFETIMES = [
  ...PUBLIC,
  ...['max-age=2', 'max-age=60', 'no-cache', 'no-store', 'private', 'max-age=1, must-revalidate'].map(control),
  ...['max-age=1, stale-while-revalidate=5', 'max-age=1, stale-if-error=20'].map(control),
  control('s-maxage=1, stale-while-revalidate'),
  { expires: 3000 },
  { ...control('max-age=60'), 'surrogate-control': 'max-age=1' },
  { ...control('max-age=0'), 'cdn-cache-control': 'max-age=3' },
]
const PERSONAL = ['private', 'private, max-age=5', 'no-store', 'no-cache', 'max-age=2'].map(control)

/** Each habit's odds, and its values. */
const HABITS = {
  latency: [0.8, [20, 100, 300, 300, 800, 2000]],
  readsLast: [0.3, [true]],
  kind: [0.1, ['queue', 'queue', 'lock', 'ticket', 'poll']],
  isReleased: [0.5, [true]],
  audience: [0.2, ['user', 'team', 'owner', 'members', 'staff']],
  validators: [0.55, ['etag', 'etag', 'etag and date', 'date']],
  notModified: [0.5, ['bare', 'typed']],
  filtersByDate: [0.3, [true]],
  variesBy: [0.2, ['language', 'device']],
  omitsVary: [0.2, [true]],
  offersRanges: [0.4, [true]],
  tags: [0.4, ['spaces', 'commas', 'capitals', 'groups', 'many']],
  changesEvery: [0.3, [400, 1000, 5000]],
  size: [0.25, [1000, 3000, 6000, 9000]],
  pieces: [0.2, [2, 4]],
  gap: [0.8, [10, 60, 400]],
  isChunked: [0.3, [true]],
  isPage: [0.3, [true]],
  hasNonce: [0.05, [true]],
  setsCookie: [0.03, [true]],
  timing: [0.1, ['took', 'spent']],
  dropsCampaigns: [0.1, [true]],
  greetsCampaigns: [0.1, [true]],
  guardsWrites: [0.3, [true]],
  creates: [0.15, ['a', 'b']],
  purges: [0.15, ['a', 'all']],
}
const APP_HABITS = {
  rotatesAfter: [0.15, [700, 3000]],
  hasSmallPackets: [0.2, [true]],
  echoesIds: [0.2, [true]],
  scopeMaxAge: [0.8, [1, 5, 60]],
  scopeLatency: [0.2, [300, 1500]],
}
/** What sets a request apart, each with its odds in a run that has it at all. */
const QUIRKS = {
  revalidates: [0.6, () => ({ revalidates: true })],
  head: [0.2, () => ({ method: 'HEAD' })],
  range: [0.3, () => ({ headers: { range: 'bytes=10-' } })],
  directives: [0.15, ({ pick }) => ({ headers: control(pick(['no-cache', 'max-age=0', 'max-age=2', 'max-stale'])) })],
  leaves: [0.2, ({ pick }) => ({ leavesAfter: pick([5, 80, 250, 700, 1500]) })],
  stalls: [0.15, ({ pick }) => ({ stallsFor: pick([100, 3000]) })],
  luck: [0.1, ({ pick }) => ({ luck: pick(['hang', 'hang', 'slow', 'slow', 'reset', 'cut', 'stall']) })],
}
/** They differ only in what is not in the key. */
const ALIKE = ['eve', 'gus', 'kim', 'lee']
const QUERIES = ['page=2', 'utm_source=mail', 'utm_source=ad', 'page=2&sort=up', 'sort=up&page=2']

function drawFrom(random, table) {
  const drawn = Object.entries(table).filter(([name, [odds]]) => random.has(name, odds))
  return Object.fromEntries(drawn.map(([name, [, values]]) => [name, random.pick(values)]))
}

/** The audience that each of these settings is about, and the people who see each audience differently. */
const AUDIENCES = { sharePublic: 'owner', scopePath: 'team', auto: 'staff', hold: 'members' }
const CASTS = { owner: ['ann', 'eve'], team: ['ann', 'bob', 'cat'], staff: ['eve', 'fay', 'gus'], members: ['joe'] }

function drawResource(random, settings, readsByPost) {
  const habits = drawFrom(random, HABITS)
  const fitting = Object.keys(AUDIENCES).filter((name) => settings[name])
  if (habits.audience && fitting.length > 0 && random.chance(0.6)) habits.audience = AUDIENCES[random.pick(fitting)]
  const { audience, kind } = habits
  if (readsByPost) habits.protocol = random.pick(['graphql', 'json-rpc'])
  if (readsByPost || kind) for (const name of ['validators', 'offersRanges', 'timing']) delete habits[name]
  if (readsByPost) for (const name of ['kind', 'isPage', 'dropsCampaigns', 'greetsCampaigns']) delete habits[name]
  if (kind) for (const name of ['audience', 'dropsCampaigns', 'greetsCampaigns']) delete habits[name]
  // An app that works without the proxy does not call a personal answer public, nor let caches keep a job.
  if (kind) return { ...habits, ...(random.chance(0.3) && { lifetime: control('no-store') }) }
  if (audience === 'owner') return { ...habits, lifetime: random.pick(PUBLIC) }
  if (audience === 'staff') return { ...habits, lifetime: control('private') }
  const lifetime = random.has('lifetime', 0.5) && random.pick(audience ? PERSONAL : LIFETIMES)
  return {
    ...habits,
    ...(lifetime && { lifetime }),
    ...(audience && random.chance(0.3) && { variesByCredentials: true }),
  }
}

function drawApp(random) {
  const { chance, has, pick } = random
  const limits = { limit: pick([1, 3, 8]), window: pick([1000, 6000]), per: pick(['address', 'all']) }
  const quota = has('quota', 0.1) && { ...limits, status: pick([429, 429, 403, 503]), saysWhen: chance(0.7) }
  return { ...drawFrom(random, APP_HABITS), ...(quota && { quota }) }
}

/** The requests of one run, which come from its people and have its quirks. */
function requestsOf(random, { resources, route, processes, settings }) {
  const { chance, has, pick, between, some } = random
  const cast = Object.values(resources).flatMap(({ audience }) => (chance(0.7) && CASTS[audience]) || [])
  const people = [...cast, ...some(chance(0.35) ? ALIKE : Object.keys(PEOPLE), between(1, cast.length > 0 ? 2 : 5))]
  const quirks = Object.entries(QUIRKS).flatMap(([name, quirk]) => (has(name, 0.25) ? [quirk] : []))
  const queries = has('queries', 0.1) ? some(QUERIES, 3) : []
  const hasItems = chance(0.25)
  const listsPost = [settings, route].some((each) => each?.methods?.includes('POST'))
  const place = (name) => `${route && chance(0.5) ? '/api' : ''}/${name}`
  const sender = () => ({
    by: pick(people),
    ...(processes > 1 && { process: between(0, processes - 1) }),
    pace: between(7, 13) / 10,
  })
  const bodyOf = ({ protocol }, isWrite) => {
    const method = isWrite ? 'send' : pick(['eth_blockNumber', 'eth_blockNumber', 'shop_get'])
    if (protocol === 'json-rpc') return JSON.stringify({ jsonrpc: '2.0', id: between(1, 99), method })
    const persisted = { extensions: { persistedQuery: { version: 1, sha256Hash: PERSISTED } } }
    return JSON.stringify(
      isWrite ? { query: 'mutation { done }' } : chance(0.2) ? persisted : { query: 'query { path }' },
    )
  }
  const read = (name, path = place(name)) => {
    const habits = resources[name]
    const own = Object.assign(sender(), ...quirks.map(([odds, quirk]) => chance(odds) && quirk(random)))
    if (habits.protocol) return { ...own, method: chance(0.1) ? 'QUERY' : 'POST', target: path, body: bodyOf(habits) }
    if (habits.kind === 'poll') return { ...own, target: `${path}?since=${between(0, 1)}&wait=2` }
    const query = queries.length > 0 && chance(0.6) ? `?${pick(queries)}` : ''
    return { ...own, target: `${path}${hasItems && chance(0.3) ? '/1' : ''}${query}` }
  }
  const write = (name) => {
    const habits = resources[name] ?? {}
    const slowly = chance(0.15) && { uploadTakes: pick([300, 4000]), ...(chance(0.5) && { leavesAfter: 3000 }) }
    const common = { ...sender(), ...slowly, ...(chance(0.1) && { luck: pick(['hang', 'slow', 'reset']) }) }
    // Where `methods` lists POST, the operator has said that no write is one.
    if (habits.protocol && !listsPost)
      return { ...common, method: 'POST', target: place(name), body: bodyOf(habits, true) }
    const isItem = hasItems && chance(0.5)
    const body = 'data'.repeat(chance(0.05) ? 200 : 1)
    return { ...common, method: isItem || listsPost ? 'PUT' : 'POST', target: place(name) + (isItem ? '/1' : ''), body }
  }
  return { people, place, read, write }
}

function drawReads(random, names, { read, place }, length) {
  const { chance, has, pick, between, next } = random
  const events = []
  for (let patterns = between(1, 5); patterns > 0; patterns--) {
    const name = pick(names)
    const path = place(name)
    const gap = pick([0, 3, 10, 30, 100, 100, 300, 1000])
    let at = gap >= 100 ? between(0, length / 4) : between(0, length)
    // The first of a group is likely to lead it, so its luck matters most.
    if (has('luck', 0.1) && chance(0.5)) events.push({ at, ...read(name, path), luck: pick(['hang', 'slow']) })
    const isCrowd = gap <= 3 && chance(0.3)
    for (let count = between(2, isCrowd ? 300 : pick([4, 20, 50])); count > 0; count--) {
      events.push({ at, ...read(name, path) })
      at += Math.round(-gap * Math.log(1 - next()))
    }
  }
  return events
}

/** One client goes through hundreds of pages, twice, which may be too much for the origin. */
function drawCrawl({ pick, chance }, name, { people }) {
  const by = pick(people)
  const pages = Array.from({ length: 300 }, (_, i) => i)
  const reads = [0, 2000].flatMap((start) => pages.map((i) => ({ at: start + i, by, target: `/${name}?page=${i}` })))
  return chance(0.5) ? reads : [...reads, { at: 1900, do: 'trouble', how: 'hang', lasts: 1500 }]
}

/** All that is not a read. Each function gives one event. */
function happeningsOf(random, { members, processes }, names, { people, place, write }) {
  const { chance, pick, between } = random
  const process = () => between(0, processes - 1)
  const trouble = (more) => ({
    do: 'trouble',
    lasts: pick([300, 1500, 4000, 12_000]),
    ...(members > 1 && chance(0.6) && { member: between(0, members - 1) }),
    ...more,
  })
  const purged = () =>
    pick([{ tag: pick([...names, 'all']) }, { tag: 'a' }, { path: place(pick(names)) }, { prefix: '/' }])
  return {
    write: () => write(pick(names)),
    writeElsewhere: () => write(pick([...names, 'team', 'elsewhere'])),
    hang: () => trouble({ how: 'hang', ...(chance(0.4) && { recovers: true }) }),
    restart: () => trouble({ how: 'restart' }),
    fail: () =>
      trouble({
        how: 'fail',
        status: pick([500, 503, 503, 429]),
        ...(chance(0.4) && { retryAfter: pick([1, 4]) }),
        ...(chance(0.3) && { inheritsLifetime: true }),
        ...(chance(0.35) && { only: PEOPLE[pick(people)].address }),
      }),
    purge: () => ({ do: 'purge', process: process(), ...purged(), ...(chance(0.2) && { stale: true }) }),
    reload() {
      // The run's writes have been chosen to fit its `methods`.
      const { methods: _, ...settings } = drawSettings(random, between(0, 1))
      return { do: 'reload', settings }
    },
    change: () => (chance(0.6) ? { do: 'change', path: place(pick(names)) } : { do: 'team', user: pick(people) }),
    fleet: () => ({
      do: 'fleet',
      process: process(),
      lasts: pick([150, 700, 3000]),
      ...pick([{ how: 'freeze' }, { how: 'cut off' }, { how: 'kill' }, { how: 'delay', by: pick([40, 400]) }]),
    }),
  }
}

export function draw(seed) {
  const plain = seeded(seed)
  const { chance, pick, between } = plain
  const settings = drawSettings(plain, between(0, 6), PAIRS[seed % PAIRS.length])
  const route = chooserFor(plain, settings)('route', 0.15) && {
    ...drawSettings(plain, between(0, 2)),
    ...(chance(0.5) && { stripPrefix: true }),
  }
  const random = { ...plain, has: chooserFor(plain, { ...settings, ...route }) }
  const processes = pick(
    settings.hold || settings.cache || settings.maxUpstreamRate ? [1, 1, 2, 3] : [1, 1, 1, 1, 2, 3],
  )
  const knowsPosts = Object.keys({ ...settings, ...route }).some((name) =>
    /auto|methods|graphql|protocols|rpc/.test(name),
  )
  const names = ['a', 'b', 'c'].slice(0, pick([1, 1, 1, 2, 3]))
  const scenario = {
    seed,
    settings,
    ...(route && { route }),
    processes,
    ...(processes > 1 && chance(0.5) && { hasRedis: true }),
    // Processes talk all the while that a fetch is open, so most runs with several are spared the longest waits.
    ...(chance(processes > 1 ? 0.9 : 0.3) && { patience: 9000 }),
    members: pick([1, 1, 2, 3]),
    ...(chance(0.04) && { memoryLimit: 16_000 }),
    app: drawApp(random),
    resources: Object.fromEntries(
      names.map((name) => [name, drawResource(random, settings, chance(knowsPosts ? 0.25 : 0.02))]),
    ),
  }
  const requests = requestsOf(random, scenario)
  const events = drawReads(random, names, requests, pick([1000, 6000, 20_000]))
  if (chance(0.03) && settings.staleWhileRevalidate && !scenario.resources.a.protocol)
    events.push(...drawCrawl(random, 'a', requests))

  // A fault matters most while requests are under way, so it comes near one.
  const times = events.map(({ at }) => at)
  const add = (count, eventOf) => {
    for (let i = 0; i < count; i++) events.push({ at: Math.max(0, pick(times) + between(-300, 500)), ...eventOf() })
  }
  for (const [name, eventOf] of Object.entries(happeningsOf(random, scenario, names, requests)))
    if (random.has(name, name === 'fleet' ? 0.4 : 0.15)) add(between(1, 3), eventOf)
  for (const [resource, { kind, audience }] of Object.entries(scenario.resources)) {
    if (kind === 'queue') add(between(1, 4), () => ({ do: 'job', resource }))
    if (audience === 'owner') add(between(1, 2), () => ({ do: 'access' }))
  }
  return { ...scenario, events: events.sort((a, b) => a.at - b.at) }
}
