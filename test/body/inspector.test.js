import { brotliCompressSync, constants, gzipSync } from 'node:zlib'
import { afterEach, expect, test, vi } from 'vitest'
import { BUSY, Inspector, MAX_INSPECTION_TIME } from '../../src/body/inspector.ts'
import { MemoryAccount, MemoryBudget } from '../../src/body/memory.ts'
import { windowOf } from '../../src/http/content-coding.ts'

const MIB = 2 ** 20
const LARGE = Buffer.alloc(MIB)
const bodyOf = (bytes, coding = '') => ({ chunks: [bytes], coding, isWhole: true })

function start(limit = 64 * MIB) {
  const stats = { bufferedBytes: 0 }
  const [inspector, account] = [new Inspector(), new MemoryAccount(new MemoryBudget(limit), stats, 'bufferedBytes')]
  const run = (body, result, isHeldUp = () => false) =>
    inspector.run(
      {
        bodies: [body],
        limit: 8 * MIB,
        *work([plain]) {
          while (isHeldUp()) yield
          return result(plain)
        },
      },
      account,
    )
  return { stats, run }
}

afterEach(() => vi.useRealTimers())

test('decoded bytes are charged while the work runs, and no longer', async () => {
  const { stats, run } = start()
  expect(await run(bodyOf(gzipSync(LARGE), 'gzip'), () => stats.bufferedBytes)).toBe(2 * MIB)
  expect(stats.bufferedBytes).toBe(0)
})

test('decoding stops at the limit, and gives up when memory is full', async () => {
  const bomb = bodyOf(gzipSync(Buffer.alloc(20 * MIB)), 'gzip')
  expect(await start().run(bomb, ({ bytes, isWhole }) => [bytes.length, isWhole])).toEqual([8 * MIB, false])
  const { stats, run } = start(MIB)
  expect([await run(bomb, () => 'done'), stats.bufferedBytes]).toEqual([BUSY, 0])
})

test('a body that is not encoded is cut at the limit too, before it is copied', async () => {
  const { stats, run } = start()
  const body = { chunks: Array(20).fill(LARGE), coding: '', isWhole: true }
  const seen = await run(body, ({ bytes, isWhole }) => ({ size: bytes.length, isWhole, charged: stats.bufferedBytes }))
  expect(seen).toEqual({ size: 8 * MIB, isWhole: false, charged: 8 * MIB })
})

test.each([16, 18, 22, 24])('a brotli window of %i bits is charged', (bits) => {
  const body = brotliCompressSync('a'.repeat(100), { params: { [constants.BROTLI_PARAM_LGWIN]: bits } })
  expect(windowOf(bodyOf(body, 'br'))).toBe(2 ** Math.max(17, bits))
})

test('two jobs run at once, the rest wait their turn, and a small one need not', async () => {
  const { run } = start()
  const begun = new Set()
  let isHeldUp = true
  const jobs = [0, 1, 2].map((i) =>
    run(
      bodyOf(LARGE),
      () => i,
      () => begun.add(i) && isHeldUp,
    ),
  )
  await expect.poll(() => begun.size).toBe(2)
  expect(await run(bodyOf(Buffer.from('small')), () => begun.size)).toBe(2)
  isHeldUp = false
  expect(await Promise.all(jobs)).toEqual([0, 1, 2])
})

test('no job waits or runs for ever, and the queue has a limit', async () => {
  const { run } = start()
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
  const jobs = Array.from({ length: 1003 }, () =>
    run(
      bodyOf(LARGE),
      () => 'done',
      () => vi.advanceTimersByTime(MAX_INSPECTION_TIME / 4),
    ),
  )
  expect(await jobs.at(-1)).toBe(BUSY)
  expect(new Set(await Promise.all(jobs))).toEqual(new Set([BUSY]))
  expect(await run(bodyOf(LARGE), () => 'done')).toBe('done')
})
