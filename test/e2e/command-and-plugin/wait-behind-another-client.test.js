// What the leader's own address, noise or ignored parameters may have caused is not a follower's answer.
import { describe, expect, test } from 'vitest'
import { flight, headers, IS_PLUGIN, setup, statuses, texts, times } from '../../support/setup.js'

describe('a refusal', () => {
  const refusing = (isRefused) => (hit) => hit.answer('', {}, isRefused(hit.headers) ? 429 : 200)

  test('of one client twice does not reach another that joined the second flight', async () => {
    const t = await setup()
    const { hit, all } = await flight(t, 2, () => headers({ 'user-agent': 'banned' }))
    const answer = refusing((sent) => sent['user-agent'] === 'banned')
    answer(hit)
    const second = await t.origin.next()
    await t.proxy.reaches('waiters', 2)
    const innocent = await t.proxy.gather(3, '/r', () => headers({ 'user-agent': 'innocent' }))
    t.origin.handler = answer
    answer(second)
    expect([statuses(await all), statuses(await innocent.all), t.origin.hits.length]).toEqual([
      times(3, 429),
      times(3, 200),
      3,
    ])
  })

  test.each([
    ['cf-connecting-ip', '192.0.2.66', '192.0.2.1'],
    ['referer', 'https://hotlink.test/', 'https://app.test/'],
    // Only the last address comes from a trusted proxy.
    ...(IS_PLUGIN ? [] : [['x-forwarded-for', '192.0.2.66', '192.0.2.66, 192.0.2.1']]),
  ])('of two user agents that agree in %s does not reach one that does not', async (name, banned, fine) => {
    const t = await setup(IS_PLUGIN ? {} : { trustProxy: '127.0.0.1' })
    const { hit } = await flight(t, 1, (i) => headers({ [name]: banned, 'user-agent': `disguise ${i}` }))
    const answer = refusing((sent) => !sent[name].includes(fine))
    answer(hit)
    const second = await t.origin.next()
    await t.proxy.reaches('waiters', 1)
    const { all } = await t.proxy.gather(1, '/r', () => headers({ [name]: fine }))
    t.origin.handler = answer
    answer(second)
    expect(statuses(await all)).toEqual([200])
  })
})

describe('a request that breaks the origin', () => {
  const breakable = (hit) => (hit.headers['user-agent'] === 'poison' ? hit.reset() : hit.answer())

  test('is not the one that is retried', async () => {
    const t = await setup()
    const { hit, all } = await flight(t, 3, (i) => headers({ 'user-agent': i < 3 ? 'poison' : 'fine' }))
    t.origin.handler = breakable
    breakable(hit)
    expect([statuses(await all), t.origin.hits.length]).toEqual([times(4, 200), 2])
  })

  test('does not fail a client that came too late for the retry', async () => {
    const t = await setup()
    const { hit, all } = await flight(t, 1, () => headers({ 'user-agent': 'poison' }))
    hit.reset()
    const retry = await t.origin.next()
    const late = await t.proxy.gather(2, '/r')
    t.origin.handler = breakable
    retry.reset()
    expect([Math.min(...statuses(await all)) >= 500, statuses(await late.all), t.origin.hits.length]).toEqual([
      true,
      [200, 200],
      3,
    ])
  })
})

describe('a redirect', () => {
  test.each([
    [{ ignoreQuery: 'utm_*' }, '/p?utm_source=x', '/p'],
    [{ sortQuery: true }, '/p?b=1&a=1', '/p?a=1&b=1'],
  ])('under %j is shared and held for the same target alone', async (options, odd, canonical) => {
    const t = await setup({ ...options, hold: '1m' })
    const { hit, all } = await flight(t, 1, undefined, odd)
    const other = await t.proxy.gather(1, canonical)
    t.origin.handler = (each) =>
      each.url === canonical ? each.answer('', {}, 202) : each.answer('', { location: canonical }, 301)
    t.origin.handler(hit)
    const later = async () => statuses([await t.proxy.send(odd), await t.proxy.send(canonical)])
    expect([statuses(await all), statuses(await other.all), await later()]).toEqual([[301, 301], [202], [301, 202]])
    expect(t.origin.hits.filter(({ url }) => url === odd)).toHaveLength(1)
  })

  const page = (i) => `https://app.test/reset?token=secret-${i}`
  test.each([
    ['referer', page, encodeURIComponent],
    ['referer', page, (text) => encodeURIComponent(encodeURIComponent(text))],
    ['referer', page, (text) => encodeURIComponent(text.replace('https://app.test', ''))],
    ['user-agent', (i) => `Browser ${i}.0 (X11)`, (text) => `${new URLSearchParams({ text })}`],
    ['true-client-ip', (i) => `192.0.2.${i}`, String],
  ])("that repeats the leader's %s varies on it: %#", async (name, sentBy, encode) => {
    const t = await setup()
    const { hit, all } = await flight(t, 1, (i) => headers({ [name]: sentBy(i) }))
    t.origin.handler = (each) => each.answer('', { location: `/login?next=${encode(each.headers[name])}` }, 302)
    t.origin.handler(hit)
    expect((await all).map((result) => result.headers.location)).toEqual(
      [0, 1].map((i) => `/login?next=${encode(sentBy(i))}`),
    )
  })
})

async function isShared(fields, options, sent) {
  const t = await setup(options)
  const { hit, followers } = await flight(t, 1, () => headers(sent))
  t.origin.handler = (each) => each.answer('own')
  hit.answer('shared', fields)
  const [{ text, headers: got }] = await followers
  return text === 'shared' || /detail=(.*)/.exec(got['cache-status'])[1]
}

test.each([
  [{ 'mcp-session-id': '1' }, 'token'],
  [{ 'x-csrf-token': '1' }, 'token'],
  [{ 'x-auth-token': '1' }, 'token'],
  [{ authorization: 'Bearer 1' }, 'token'],
  [{ 'replay-nonce': '1' }, 'token'],
  [{ 'www-authenticate': 'Digest realm="a", nonce="1"' }, 'token'],
  [{ 'content-security-policy-report-only': "script-src 'nonce-1'" }, 'token'],
  [{ 'cdn-cache-control': 'no-store' }, 'no-store'],
  [{ 'cloudflare-cdn-cache-control': 'private' }, 'private'],
  [{ 'surrogate-control': 'content="ESI/1.0", no-store' }, 'no-store'],
  [{ 'content-security-policy': "script-src 'self'", 'www-authenticate': 'Bearer' }, true],
  [{ 'x-next-page-token': '1', 'x-ratelimit-remaining-tokens': '9', 'cdn-cache-control': 'max-age=5' }, true],
])('whether a response with %j is shared: %s', async (fields, expected) =>
  expect(await isShared(fields)).toBe(expected),
)

test('a token is shared under shareDespite, and among requests that all sent it', async () => {
  const session = { 'mcp-session-id': '1' }
  expect([await isShared(session, { shareDespite: 'token' }), await isShared(session, {}, session)]).toEqual([
    true,
    true,
  ])
})

describe('a body that streams', () => {
  async function streaming(fields, options) {
    const t = await setup(options)
    const early = t.proxy.send('/r')
    const { res } = await t.origin.next()
    res.writeHead(200, fields).write('old')
    await expect.poll(early.received).toBe('old')
    t.origin.handler = (hit) => hit.answer('new')
    return { ...t, early, res }
  }

  test.each(['application/x-ndjson', 'application/json-seq', 'multipart/x-mixed-replace; boundary=a'])(
    'as %s admits nobody later, and is not held',
    async (type) => {
      const { proxy, early, res } = await streaming({ 'content-type': type }, { hold: '1m' })
      expect((await proxy.send('/r')).text).toBe('new')
      res.end()
      expect(texts([await early, await proxy.send('/r')])).toEqual(['old', 'new'])
    },
  )

  test('admits nobody after 5 s of silence, and its readers go on', async () => {
    const { proxy, early, res, skipTime } = await streaming({ 'content-length': 4 })
    skipTime(5100)
    expect((await proxy.send('/r')).text).toBe('new')
    res.end('!')
    expect((await early).text).toBe('old!')
  })

  test('admits nobody once it has had no length for longer than timeout', async () => {
    const { proxy, early, res, skipTime } = await streaming({}, { timeout: '1m' })
    skipTime(61_000)
    res.write('er')
    await expect.poll(early.received).toBe('older')
    expect((await proxy.send('/r')).text).toBe('new')
  })
})
