import { describe, expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup, startCommand, texts, times } from '../../support/setup.js'

const control = (text, more) => ({ 'cache-control': text, ...more })
const RANGES = { 'accept-ranges': 'bytes' }
const statusOf = (result) => result.headers['cache-status'].replace('singleflight; ', '')

/** The origin numbers its answers, and says 304 to its own ETag. */
async function caching(fields, settings, start) {
  const world = await setup({ cache: '1h', ...settings }, start)
  const answer = (hit) => {
    const own = typeof fields === 'function' ? fields(hit) : fields
    const isKnown = own.etag !== undefined && hit.headers['if-none-match'] === own.etag
    return isKnown ? hit.answer('', own, 304) : hit.answer(`answer ${hit.n}`, own)
  }
  world.origin.handler = answer
  const read = async (sent, path = '/r') => (await world.proxy.send(path, headers(sent))).text.replace('answer ', '')
  return { ...world, read, answer }
}

test('a response is kept for as long as it says, and Cache-Status tells what is left', async () => {
  const { proxy, read, skipTime } = await caching(control('max-age=100', { age: '10' }))
  await read()
  skipTime(60_500)
  const hit = await proxy.send('/r')
  expect([hit.text, statusOf(hit), hit.headers.age]).toEqual([
    'answer 1',
    expect.stringMatching(/^hit; ttl=2\d$/),
    expect.stringMatching(/^7\d$/),
  ])
  skipTime(30_000)
  expect(await read()).toBe('2')
})

test('auto does not turn it on', async () => {
  const { read } = await caching(control('max-age=100'), { cache: undefined, auto: true })
  expect([await read(), await read(), await read()]).toEqual(['1', '2', '3'])
})

describe('revalidation', () => {
  test("is one fetch for a crowd with any ETags, and takes the 304's headers but not the leader's old ones", async () => {
    const first = control('max-age=1', { etag: '"a"', 'x-old': '1', 'x-new': '1', 'set-cookie': 'LB=1' })
    const { proxy, origin, read, skipTime } = await caching(first, { leaderOnlyCookies: 'LB' })
    await read()
    skipTime(2000)
    origin.handler = undefined
    const each = []
    for (const tag of ['"old"', '"a"', undefined])
      each.push(...(await proxy.gather(1, '/r', () => headers(tag && { 'if-none-match': tag }))).each)
    const [, asking] = await origin.take(2)
    asking.answer('', control('max-age=100', { 'x-new': '2' }), 304)
    const results = [...(await Promise.all(each)), await proxy.send('/r')]
    expect(results.map((result) => [result.status, result.text, statusOf(result).replace(/\d+$/, '')])).toEqual([
      [200, 'answer 1', 'fwd=stale; fwd-status='],
      [304, '', 'fwd=stale; fwd-status=304; collapsed'],
      [200, 'answer 1', 'fwd=stale; fwd-status=304; collapsed'],
      [200, 'answer 1', 'hit; ttl='],
    ])
    for (const { headers: got } of results)
      expect([got['x-old'], got['x-new'], got['set-cookie']]).toEqual(['1', '2', undefined])
    expect([asking.headers['if-none-match'], origin.hits.length, await proxy.metric('revalidations_total')]).toEqual([
      '"a"',
      2,
      1,
    ])
    await proxy.isAtRest()
  })

  test('asks each time under no-cache, and gives a large body whole', async () => {
    const { proxy, origin } = await setup({ cache: '1h' })
    const [body, fields] = [Buffer.alloc(300_000, 'abcdefg'), control('no-cache', { etag: '"a"' })]
    origin.handler = (hit) => (hit.headers['if-none-match'] ? hit.answer('', fields, 304) : hit.answer(body, fields))
    for (const _ of [1, 2, 3]) expect((await proxy.send('/r')).bytes.equals(body)).toBe(true)
    expect(origin.hits.map((hit) => hit.res.statusCode)).toEqual([200, 304, 304])
  })

  test('gives a 304 that sets a cookie to its leader alone', async () => {
    const { proxy, origin, read, answer } = await caching(control('no-cache', { etag: '"a"' }))
    await read()
    origin.handler = undefined
    const { all } = await proxy.gather(2, '/r')
    const [, asking] = await origin.take(2)
    origin.handler = answer
    asking.answer('', { 'set-cookie': 'sid=1' }, 304)
    expect((await all).flatMap((result) => result.headers['set-cookie'] ?? [])).toEqual(['sid=1'])
  })

  test.each([
    ['a date that is a second old', { 'last-modified': new Date(0).toUTCString() }, {}, true],
    ['a date of this second', { 'last-modified': new Date(9e12).toUTCString() }, {}, false],
    ['a cursor', { etag: '"a"', vary: 'If-None-Match' }, {}, false],
    ['a signature that covers validators', { etag: '"a"' }, { authorization: 'SharedKey a:b' }, false],
  ])('with %s', async (_, fields, sent, asks) => {
    const { origin, read } = await caching(control('public, no-cache', fields))
    await read(sent)
    await read(sent)
    expect(Object.keys(origin.hits[1].headers).some((name) => name.startsWith('if-'))).toBe(asks)
  })

  /** As in Django, the 304 is sent before the code that adds to the lists has run. */
  const shortOn304 = (whole, short) => (hit) =>
    control('public, max-age=10', { etag: '"a"', ...(hit.headers['if-none-match'] ? short : whole) })

  test.each(['cookie', 'user-agent'])('keeps %s in Vary although the 304 leaves it out', async (name) => {
    const fields = shortOn304({ vary: `accept, ${name}` }, { vary: 'accept, x-new' })
    const { proxy, read, skipTime } = await caching(fields, { sharePublic: true })
    const ann = { [name]: 'sid=ann' }
    for (const seconds of [0, 11, 11]) {
      skipTime(1000 * seconds)
      expect(await read(ann)).toBe('1')
    }
    expect((await proxy.send('/r', headers(ann))).headers.vary).toBe(`accept, ${name}, x-new`)
    expect([await read({ [name]: 'sid=bob' }), await read()]).toEqual(['4', '5'])
  })

  test.each([
    ['surrogate-key', 'all item', 'all'],
    ['cache-tag', 'all,item', 'all'],
    ['cache-groups', '"all", "item"', '"all"'],
  ])('keeps a tag in %s although the 304 leaves it out', async (name, whole, short) => {
    const { proxy, origin, read, answer, skipTime } = await caching(shortOn304({ [name]: whole }, { [name]: short }))
    await read()
    skipTime(11_000)
    await read()
    origin.handler = (hit) => hit.answer('', { 'cache-group-invalidation': '"item"' })
    await proxy.send('/publish', { method: 'POST' })
    origin.handler = answer
    expect(await read()).toBe('4')
  })

  test('fetches the whole again when the 304 is of a file with another date', async () => {
    const dated = (year) => control('no-cache', { 'last-modified': new Date(year, 0).toUTCString() })
    const { proxy, origin, read } = await caching(dated(2020))
    await read()
    origin.handler = undefined
    const { all } = await proxy.gather(3, '/r')
    ;(await origin.take(2))[1].answer('', dated(2019), 304)
    const again = await origin.next()
    again.answer('rolled back', dated(2019))
    expect([again.headers['if-modified-since'], ...texts(await all)]).toEqual([undefined, ...times(3, 'rolled back')])
    await proxy.isAtRest()
  })

  test("never sends one variant's ETag for another", async () => {
    const { read } = await caching(control('no-cache', { etag: '"a"', vary: 'User-Agent' }))
    const as = (agent) => read({ 'user-agent': agent })
    expect([await as('a'), await as('b'), await as('a')]).toEqual(['1', '2', '1'])
  })
})

test.each([
  ['max-age=30', 10, '1'],
  ['max-age=5', 10, '2'],
  ['min-fresh=20', 10, '1'],
  ['min-fresh=55', 10, '2'],
  ['max-stale=20', 70, '1'],
  ['max-stale=5', 70, '2'],
  ['no-cache', 10, '2'],
  ['only-if-cached', 10, '1'],
])("a request's %s after %i s of 60 gets answer %s", async (directive, seconds, expected) => {
  const { read, skipTime } = await caching(({ n }) => control('max-age=60', { etag: `"${n}"` }))
  await read()
  skipTime(1000 * seconds)
  expect(await read(control(directive))).toBe(expected)
})

test('only-if-cached gets 504 where nothing is held, and no-store leaves nothing', async () => {
  const { proxy, origin, read } = await caching(control('max-age=60'))
  expect([(await proxy.send('/r', headers(control('only-if-cached')))).status, origin.hits.length]).toEqual([504, 0])
  expect([await read(control('no-store')), await read(control('no-store'))]).toEqual(['1', '2'])
})

describe.each([{ cache: '1h' }, { cache: undefined, hold: '1m' }])('with %j', (settings) => {
  test.each([
    [{ range: 'bytes=2-4' }, 206, 'swe', 'bytes 2-4/8'],
    [{ range: 'bytes=-2' }, 206, ' 1', 'bytes 6-7/8'],
    [{ range: 'bytes=7-99', 'if-range': '"a"' }, 206, '1', 'bytes 7-7/8'],
    [{ range: 'bytes=2-4', 'if-none-match': '"a"' }, 304, ''],
    ...['bytes=8-', 'bytes=0-1,3-4', 'items=0-1'].map((range) => [{ range }, 200, 'answer 2']),
    [{ range: 'bytes=2-4', 'if-range': '"b"' }, 200, 'answer 2'],
    [{ range: 'bytes=2-4', cookie: 'sid=1' }, 200, 'answer 2'],
  ])('a request with %j gets %i and %j', async (sent, ...expected) => {
    const { proxy, read } = await caching(control('max-age=60', { etag: '"a"', ...RANGES }), settings)
    await read()
    const { status, text, headers: got } = await proxy.send('/r', headers(sent))
    expect([status, text, got['content-range']].slice(0, expected.length)).toEqual(expected)
    await proxy.isAtRest()
  })

  test.each([{ headers: { range: 'bytes=2-4' } }, { method: 'HEAD' }])(
    '%j is not answered from a compressed body',
    async (options) => {
      const { proxy, origin, read } = await caching(
        control('max-age=60', { 'content-encoding': 'gzip', ...RANGES }),
        settings,
      )
      await read()
      await proxy.send('/r', options)
      expect(origin.hits).toHaveLength(2)
    },
  )

  test('no range is cut for an origin that offers none, whose clients start again', async () => {
    const { proxy, read } = await caching(control('max-age=60'), settings)
    await read()
    const { status, text } = await proxy.send('/r', headers({ range: 'bytes=2-' }))
    expect([status, text]).toEqual([200, 'answer 2'])
  })

  test('a HEAD is answered from the whole body', async () => {
    const { proxy, origin, read } = await caching(control('max-age=60'), settings)
    await read()
    const { text, headers: got } = await proxy.send('/r', { method: 'HEAD' })
    expect([text, got['content-length'], origin.hits.length]).toEqual(['', '8', 1])
  })

  test("a write's Cache-Group-Invalidation forgets its own host's tags, unless it is denied", async () => {
    const tagged = {
      '/a': { 'cache-groups': '"x", "y"' },
      '/b': { 'surrogate-key': 'y z' },
      '/c': { 'cache-tag': 'x,z' },
    }
    const { proxy, origin, read, answer } = await caching(({ url }) => control('max-age=60', tagged[url]), settings)
    const fetchedAfter = async (host, status) => {
      origin.handler = (hit) => hit.answer('', { 'cache-group-invalidation': '"y"' }, status)
      await proxy.send('/publish', { method: 'POST', headers: { host } })
      origin.handler = answer
      const before = origin.hits.length
      for (const path of Object.keys(tagged)) await read({}, path)
      return origin.hits.slice(before).map(({ url }) => url)
    }
    await fetchedAfter('api.test', 200)
    expect([
      await fetchedAfter('other.test', 200),
      await fetchedAfter('api.test', 403),
      await fetchedAfter('API.test:80', 200),
      // In the plugin the origin does not see the host, so one copy serves them all.
    ]).toEqual([IS_PLUGIN ? ['/a', '/b'] : [], [], ['/a', '/b']])
  })

  test('a fetch that began before its tag was forgotten is not held, and not for those who came since', async () => {
    const { proxy, origin, read, answer } = await caching(control('max-age=60', { 'cache-tag': 'x' }), settings)
    origin.handler = undefined
    const early = proxy.send('/r')
    const old = await origin.next()
    const writing = proxy.send('/publish', { method: 'POST', headers: { authorization: 'editor' } })
    ;(await origin.next()).answer('', { 'cache-group-invalidation': '"x"' })
    await writing
    const late = await proxy.gather(2, '/r')
    origin.handler = answer
    answer(old)
    expect([...texts([await early, ...(await late.all)]), await read()]).toEqual([
      'answer 1',
      'answer 3',
      'answer 3',
      '3',
    ])
  })

  test('a response is not held whose tags cannot be read', async () => {
    const { read } = await caching(control('max-age=60', { 'cache-groups': '"x' }), settings)
    expect([await read(), await read()]).toEqual(['1', '2'])
  })
})

describe('an origin in trouble', () => {
  const failing = async (fields, status) => {
    const world = await caching(control('max-age=1, stale-if-error=600'))
    await world.read()
    world.origin.handler = (hit) => hit.answer('', fields, status)
    /** Whether a read so many seconds later reached the origin. */
    const asksAfter = async (seconds) => {
      const before = world.origin.hits.length
      world.skipTime(1000 * seconds)
      expect(await world.read()).toBe('1')
      return world.origin.hits.length > before
    }
    const asked = async (...waits) =>
      waits.length > 0 ? [await asksAfter(waits[0]), ...(await asked(...waits.slice(1)))] : []
    return asked
  }

  test('is left alone until its Retry-After', async () => {
    expect(await (await failing({ 'retry-after': '100' }, 429))(2, 90, 11)).toEqual([true, false, true])
  })

  test.each([
    ['is asked for another client', 1, '3'],
    ['is left alone for all, once a second client has had one', 2, '1'],
  ])('after a 429 %s', async (_, limited, expected) => {
    const { origin, read, answer, skipTime } = await caching(control('max-age=1, stale-if-error=600'))
    const as = (client) => read({ 'user-agent': `${client}` })
    await read()
    skipTime(2000)
    origin.handler = (hit) => hit.answer('', { 'retry-after': '100' }, 429)
    for (let client = 0; client < limited; client++) expect([await as(client), await as(client)]).toEqual(['1', '1'])
    expect(origin.hits).toHaveLength(1 + limited)
    origin.handler = answer
    expect(await as('other')).toBe(expected)
  })

  test('is left alone for a pause that grows to 30 s', async () => {
    const asked = await failing({}, 503)
    expect(await asked(2, 2, 4, 8, 4, 12, 31, 20, 11)).toEqual([true, true, true, true, false, true, true, false, true])
  })

  test("keeps a path's copy for outages alone, after a write that got a 5xx", async () => {
    const { proxy, origin, read, answer } = await caching(
      control('max-age=60, stale-while-revalidate=60, stale-if-error=600'),
    )
    await read()
    origin.handler = (hit) => hit.answer('', {}, 500)
    await proxy.send('/r', { method: 'PUT' })
    expect([statusOf(await proxy.send('/r')), origin.hits.length]).toEqual([
      expect.stringContaining('stale-if-error'),
      3,
    ])
    origin.handler = answer
    proxy.skipTime(1100)
    expect(await read()).toBe('4')
  })
})

describe('under verify', () => {
  test('a lifetime needs no witness among equal keys, at first or when it expires', async () => {
    const { proxy, origin, read, answer, skipTime } = await caching(control('max-age=100'), { verify: true })
    for (const n of [1, 2]) {
      origin.handler = undefined
      const { all } = await proxy.gather(6, '/r', (i) => headers({ 'user-agent': `${i}` }))
      answer(await origin.next())
      expect([...texts(await all), `answer ${await read()}`]).toEqual(times(7, `answer ${n}`))
      skipTime(101_000)
    }
  })

  test('a lifetime does not vouch for an ignored parameter, and a response without one is verified', async () => {
    const fields = ({ url }) => (url === '/ticket' ? {} : control('max-age=100'))
    const { proxy, read } = await caching(fields, { verify: true, ignoreQuery: 'ref' })
    expect([await read({}, '/r?ref=a'), await read({}, '/r?ref=a'), await read({}, '/r?ref=b')]).toEqual([
      '1',
      '1',
      '2',
    ])
    expect(new Set(texts(await Promise.all(times(6, '/ticket').map((path) => proxy.send(path))))).size).toBe(6)
  })
})

test('under sharePublic a lifetime crosses users only where the response says public', async () => {
  const fields = ({ url }) => control(url === '/all' ? 'public, max-age=60' : 'max-age=60')
  const { read } = await caching(fields, { sharePublic: true })
  const by = (user, path) => read({ cookie: `sid=${user}` }, path)
  expect([
    await by(1, '/all'),
    await by(2, '/all'),
    await by(1, '/me'),
    await by(2, '/me'),
    await by(1, '/me'),
  ]).toEqual(['1', '1', '2', '3', '2'])
})

describe.skipIf(IS_PLUGIN)('for the operator', () => {
  const forget = (proxy, body) => proxy.admin('/forget', { method: 'POST', body: JSON.stringify(body) })

  test('/forget takes a tag in all workers, and with stale leaves what may be served so', async () => {
    const fields = ({ url }) =>
      control(`max-age=60${url === '/soft' ? ', stale-while-revalidate=60' : ''}`, { 'cache-tag': 'x' })
    const { proxy, origin } = await caching(fields, { workers: 2 }, startCommand)
    const states = async (path) => {
      const results = []
      for (const _ of [1, 2]) results.push(await proxy.send(path))
      return results.map((result) => statusOf(result).replace(/; ttl=-?\d+/, ''))
    }
    for (const path of ['/soft', '/hard']) await states(path)
    expect(JSON.parse((await forget(proxy, { tag: 'x', stale: true })).text)).toEqual({ forgotten: 4 })
    // A worker may refuse a copy whose fetch began just after a purge, so the second read need not be a hit.
    const oldAnswers = async () => {
      const before = origin.hits.length
      const answers = [await proxy.send('/hard'), await proxy.send('/hard')]
      return answers.filter(({ text }) => !(Number(text.replace('answer ', '')) > before))
    }
    expect([await oldAnswers(), (await states('/soft'))[0]]).toEqual([[], 'hit; detail=stale-while-revalidate'])
    await forget(proxy, { tag: 'x' })
    expect(await oldAnswers()).toEqual([])
    for (const body of [{ tag: '' }, { tag: 'x', path: '/' }, { tag: 'x', stale: 'yes' }])
      expect((await forget(proxy, body)).status).toBe(400)
  })

  test('a reload keeps what an unchanged route holds', async () => {
    const { proxy, origin, read } = await caching(control('max-age=60'))
    const after = async (cache) => (await proxy.reload({ upstream: origin.url, cache })) ?? read()
    expect([await read(), await after('1h'), await after('2h')]).toEqual(['1', '1', '2'])
  })

  test('under hold alone the log says once that the origin allowed less', async () => {
    const fields = ({ url }) => control(url === '/long' ? 'max-age=600' : 'max-age=2')
    const { proxy, read } = await caching(fields, { cache: 'none', hold: '1m' }, startCommand)
    for (const path of ['/long', '/keys', '/other']) await read({}, path)
    await expect.poll(() => proxy.logged(/set cache/).map(({ path }) => path)).toEqual(['/keys'])
  })

  test('advice offers it as a live line, with the share that it would save', async () => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.answer('tile', hit.url === '/tile' ? control('max-age=600') : {})
    for (const path of [...times(8, '/tile'), ...times(2, '/other')]) await proxy.send(path)
    await expect
      .poll(async () => JSON.parse((await proxy.admin('/advice')).text))
      .toMatchObject({
        advice: [{ setting: 'cache: 10m', confirm: null, fetches: 7 }],
        total: { savedWithLiveLines: 7 },
      })
  })
})
