// How much of the origin's capacity the queue keeps when it is asked for more, and no two requests are alike.
import { arrive, CAPACITY, startLimitedOrigin, WORKERS } from './open-loop.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const SECONDS = 25
/** The queue has filled by then. */
const WARM_UP = 5
const LIMITS = {
  'timeout 1 s': { settings: { timeout: '1s' } },
  'waitTimeout 1 s': { settings: { waitTimeout: '1s' } },
  'clients leave after 1 s': { patience: 1000 },
}

export async function overload() {
  const rows = []
  for (const [limit, { settings, patience }] of Object.entries(LIMITS)) {
    for (const factor of [1.5, 5]) {
      const origin = await startLimitedOrigin()
      const target = await startOurs(origin, { maxUpstreamRequests: WORKERS, ...settings })
      const load = { rate: factor * CAPACITY, seconds: SECONDS, targetOf: (i) => `/${i}`, patience }
      const results = await arrive(target.url, load)
      const answered = results.filter(
        ({ at, ms, isOk }) => isOk && at + ms >= WARM_UP * 1000 && at + ms < SECONDS * 1000,
      )
      const kept = (100 * answered.length) / (CAPACITY * (SECONDS - WARM_UP))
      rows.push({
        name: `${limit}, ${factor} times the load`,
        kept,
        wrong: results.filter(({ isWrong }) => isWrong).length,
      })
      await target.program.stop()
      origin.close()
    }
  }
  printTable(`overload: an origin that can answer ${CAPACITY} requests a second`, rows)
}
