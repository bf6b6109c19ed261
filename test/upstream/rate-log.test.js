import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { RedisBackend } from '../../src/fleet/redis-backend.ts'
import { RateLog } from '../../src/upstream/rate-log.ts'
import { spawnRedis } from '../support/redis.js'
import { describeWith } from '../support/tools.js'

const ask = (rate, wanted, maxWait = 1e9) => ({ ...rate, wanted, margin: 0, maxWait })

test('no period has more permits than the rate, and none waits while a place is free', () => {
  const asks = fc.array(fc.tuple(fc.integer({ min: 0, max: 700 }), fc.integer({ min: 1, max: 30 })), { maxLength: 60 })
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 40 }), asks, (count, all) => {
      const [log, begun] = [new RateLog(), []]
      let now = 0
      for (const [gap, wanted] of all) {
        now += gap
        const { granted, delay } = log.take(now, ask({ count, period: 1000 }, wanted))
        expect(granted).toBeGreaterThan(0)
        if (delay > 0) expect(begun.filter((at) => at > now - 1005).length).toBeGreaterThanOrEqual(count)
        begun.push(...Array(granted).fill(now + delay))
      }
      begun.sort((a, b) => a - b)
      for (const [i, at] of begun.slice(count).entries()) expect(at - begun[i]).toBeGreaterThanOrEqual(1000)
    }),
    { seed: 1, numRuns: 200 },
  )
})

describeWith(['redis-server'], "Redis's script", () => {
  test('grants what the log does', async () => {
    const redis = await spawnRedis()
    const backend = new RedisBackend(redis.url, 'test', '0123456789ab')
    onTestFinished(() => Promise.all([backend.close(), redis.stop()]))
    await backend.open({ onMessage() {}, onLost() {}, onWarning() {} })
    // With so long a period, the time that the test takes does not count.
    const [rate, log] = [{ count: 40, period: 86_400_000 }, new RateLog()]
    const summary = ({ granted, delay, log }) => ({
      granted,
      days: Math.round(delay / rate.period),
      taken: log.reduce((sum, [, n]) => sum + n, 0),
    })
    const requests = [
      ask(rate, 25),
      ask(rate, 25),
      ask(rate, 5, 1000),
      ...Array(30).fill(ask(rate, 7)),
      ask(rate, 1, 0),
    ]
    for (const request of requests) {
      const [theirs, ours] = [summary(await backend.takePermits('k', request)), summary(log.take(0, request))]
      expect(theirs).toEqual(ours)
    }
  })
})
