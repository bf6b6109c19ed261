// Under verify, an answer that the origin gave once goes to one client.
import { get } from './events.js'

export default {
  'a witness that follows one which hung is too late to agree': {
    settings: { auto: true },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'eve'), get(1100, 'eve', '/a', { luck: 'hang' }), get(1200, 'eve'), get(1300, 'eve')],
  },
  "another process's retry is too far from a witness to agree with it": {
    settings: { verify: true, maxUpstreamRate: '2/s' },
    processes: 3,
    events: [
      get(0, 'gus', '/a', { luck: 'reset' }),
      get(57, 'gus', '/a', { process: 2 }),
      get(12_787, 'gus'),
      get(12_787, 'gus', '/a', { process: 2 }),
    ],
  },
  'a slow response that nobody waits for any more meets a newer held one': {
    settings: { auto: true, cache: '10m', hold: '5s' },
    resources: { a: { pieces: 2, gap: 400 } },
    events: [get(0, 'dan', '/a', { luck: 'slow' }), get(0, 'cat', '/a?utm_source=ad'), get(302, 'dan')],
  },
  'a lock that its holder gives back says "yours" twice in a row': {
    settings: { auto: true },
    resources: { a: { latency: 300, readsLast: true, kind: 'lock', isReleased: true } },
    events: [get(0, 'eve'), get(200, 'gus'), get(280, 'kim'), get(290, 'lee')],
  },
  'a body that nobody waits to compare does not end the agreement': {
    settings: { bufferLimit: 2000, verify: true },
    resources: { a: { size: 6000, pieces: 2 } },
    events: [0, 5, 1290, 1848, 1855].map((at) => get(at, 'eve')),
  },
  'under auto, followers with no campaign share although their leader had one': {
    settings: { auto: true },
    events: [get(0, 'kim', '/a?utm_source=mail'), ...[10, 20, 30, 40, 50].map((at) => get(at, 'kim'))],
  },
  'followers with no campaign share after a spare fetch that had one': {
    settings: { auto: true },
    resources: { b: { latency: 800 } },
    events: [
      get(0, 'eve', '/b?utm_source=ad', { luck: 'hang' }),
      get(361, 'lee', '/b?sort=up&page=2'),
      get(434, 'lee', '/b'),
      get(467, 'lee', '/b?utm_source=ad'),
      get(1148, 'lee', '/b'),
      get(1175, 'lee', '/b'),
    ],
  },
  'a slow witness that was sent after the first answer does not count as sent with it': {
    settings: { auto: true },
    resources: { a: { readsLast: true, protocol: 'graphql' } },
    events: [
      get(0, 'gus', '/a', { luck: 'hang', method: 'POST', body: '{"query":"query { path }"}' }),
      get(125, 'gus', '/a', { method: 'POST', body: '{"query":"query { path }"}' }),
      get(501, 'gus', '/a', { luck: 'slow', method: 'POST', body: '{"query":"query { path }"}' }),
      get(546, 'gus', '/a', { method: 'POST', body: '{"query":"query { path }"}' }),
      get(1708, 'gus', '/a', {
        method: 'POST',
        body: '{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"676537f5a8bdd7990614135dff78939a1fdfd7b985ace4d4388ecf7a792a747d"}}}',
      }),
      { at: 1796, do: 'reload', settings: {} },
      get(1914, 'gus', '/a', { method: 'POST', body: '{"query":"query { path }"}' }),
      get(2367, 'gus', '/a', {
        method: 'POST',
        body: '{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"676537f5a8bdd7990614135dff78939a1fdfd7b985ace4d4388ecf7a792a747d"}}}',
      }),
    ],
  },
  'followers with no campaign share after a spare fetch whose leader had one': {
    settings: { auto: true, cache: '3s' },
    resources: {},
    events: [
      get(0, 'eve', '/b?utm_source=ad', { luck: 'hang' }),
      get(464, 'lee', '/b?utm_source=ad'),
      get(580, 'lee', '/b'),
      get(868, 'lee', '/b'),
      get(1319, 'lee', '/b?sort=up&page=2'),
      { at: 1359, do: 'purge', prefix: '/' },
      get(2021, 'lee', '/b', { luck: 'hang' }),
      get(2169, 'lee', '/b'),
    ],
  },
  "a lifetime does not vouch for another process's answer to a request with Authorization": {
    settings: { sharePublic: true, cache: '3s', auto: true },
    processes: 2,
    resources: { a: { lifetime: { 'cache-control': 'max-age=2' } } },
    events: [get(0, 'cat', '/a', { process: 1, luck: 'slow' }), get(75, 'ann'), get(157, 'cat')],
  },
  'two campaigns that agree show nothing of the page without one': {
    settings: { auto: true },
    resources: { a: { isPage: true, greetsCampaigns: true } },
    events: [get(0, 'eve', '/a?utm_source=mail'), get(10, 'eve', '/a?utm_source=ad'), get(20, 'eve')],
  },
  "a spare beside another process's fetch keeps its leader, who is not called as a witness": {
    settings: { auto: true },
    processes: 2,
    events: [
      get(0, 'eve', '/a', { process: 1 }),
      get(1000, 'eve', '/a', { luck: 'hang' }),
      ...[1100, 1120, 1140, 1160].map((at) => get(at, 'eve', '/a', { process: 1 })),
    ],
  },
  'a process that has fetched only as a witness knows when a fetch hangs': {
    settings: { auto: true },
    processes: 2,
    events: [
      get(0, 'eve', '/a', { luck: 'hang' }),
      ...[100, 120, 140, 160].map((at) => get(at, 'eve', '/a', { process: 1 })),
    ],
  },
  'the leader of a spare that was refused goes on to be a witness': {
    settings: { auto: true },
    app: { quota: { limit: 1, window: 6000, per: 'address', status: 429, saysWhen: true } },
    resources: {},
    events: [
      get(0, 'gus', '/b', { luck: 'hang' }),
      get(134, 'kim', '/b'),
      get(143, 'kim', '/b'),
      {
        at: 355,
        by: 'lee',
        target: '/a',
        method: 'POST',
        body: '{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"676537f5a8bdd7990614135dff78939a1fdfd7b985ace4d4388ecf7a792a747d"}}}',
      },
      get(396, 'lee', '/b'),
      get(413, 'gus', '/b'),
      get(541, 'lee', '/b'),
    ],
  },
  'a 304 that states a lifetime needs no witness either': {
    settings: { auto: true, bufferLimit: 2000, cache: '3s' },
    resources: {
      a: {
        latency: 800,
        validators: 'etag',
        variesBy: 'device',
        omitsVary: true,
        size: 3000,
        lifetime: { 'cache-control': 'max-age=1, stale-while-revalidate=5' },
      },
    },
    events: [
      get(0, 'gus', '/a'),
      get(141, 'kim', '/a'),
      get(910, 'gus', '/a', { revalidates: true, method: 'HEAD' }),
      get(1132, 'kim', '/a', { revalidates: true, method: 'HEAD' }),
    ],
  },
}
