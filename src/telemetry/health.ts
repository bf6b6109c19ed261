// Whether a route's origin is all right. The status page, `/routes`, the metrics and the alert all have it from here.
import { type Counts, errorShareIn, isFailing, LEAST_FAILURES } from './counts.js'

/** One server of an upstream. Times are in milliseconds, on a clock that all workers share. */
export interface MemberReading {
  address: string
  /** Set while requests avoid it. `why` is a sentence, and `isLate` says that it was reached, but too slow. */
  down: { why: string; isLate: boolean } | undefined
  triedAt: number
  answeredAt: number
  silence: number
  slowestAnswer: number
}

export interface MemberHealth {
  address: string
  isUp: boolean
  /** These two are there while it is down. */
  problem?: string
  triedSecondsAgo?: number
}

export interface Health {
  state: 'failing' | 'degraded' | 'healthy' | 'unknown'
  /** In a sentence, what is wrong beyond what the members say. */
  problem: string | null
  /** The worse, the higher. */
  rank: number
  members: MemberHealth[]
}

export interface Symptoms {
  members: readonly MemberReading[]
  isBreakerOpen: boolean
  failuresInARow: number
  stalledBodies: number
  recent: Counts
  hasAnswered: boolean
}

/**
 * A server hangs past this, and past so many times its slowest recent answer. The factor is small because that answer
 * may itself have ended a hang, and must not hide the next.
 */
const [LEAST_HANG, FACTOR] = [10_000, 1.2]

export function isHang(silence: number, slowestAnswer: number): boolean {
  return silence > Math.max(LEAST_HANG, FACTOR * slowestAnswer)
}

/** An answer to one worker ends the trouble that another has seen, which may get no further request. */
export function mergeMember(readings: readonly MemberReading[], now: number): MemberReading {
  const most = (key: 'triedAt' | 'answeredAt' | 'silence' | 'slowestAnswer'): number =>
    Math.max(...readings.map((each) => each[key]))
  const isDisproved = (one: MemberReading): boolean =>
    readings.some(({ down, answeredAt }) => !down && answeredAt > one.triedAt)
  return {
    address: (readings[0] as MemberReading).address,
    down: readings.find((each) => each.down && !isDisproved(each))?.down,
    triedAt: most('triedAt'),
    answeredAt: most('answeredAt'),
    silence: Math.max(0, Math.min(most('silence'), now - most('answeredAt'))),
    slowestAnswer: most('slowestAnswer'),
  }
}

export function healthOf(symptoms: Symptoms, now: number): Health {
  const { isBreakerOpen, failuresInARow, stalledBodies, recent, hasAnswered } = symptoms
  const members = symptoms.members.map((member) => memberHealthOf(member, now))
  const health = (rank: number, state: Health['state'], problem: string | null = null): Health => ({
    state,
    problem,
    rank,
    members,
  })
  const share = `${Math.floor(100 * errorShareIn(recent))}% of recent requests got a 5xx, were cut off or gave up waiting.`
  const stalled = 'The origin has stopped in the middle of its responses, and has finished none since.'
  const isAllDown = members.every(({ isUp }) => !isUp)

  if (isBreakerOpen) return health(6, 'failing', 'The breaker is open, so requests are not being sent to the origin.')
  // One stuck path can make a server look late on all its routes. So what is dead beyond doubt ranks above it.
  if (isAllDown) return health(symptoms.members.every(({ down }) => down && !down.isLate) ? 6 : 4, 'failing')
  if (failuresInARow >= LEAST_FAILURES)
    return health(5, 'failing', `The last ${failuresInARow.toLocaleString('en')} requests to the origin failed.`)
  if (isFailing(recent)) return health(5, 'failing', share)
  if (stalledBodies >= LEAST_FAILURES) return health(5, 'failing', stalled)
  if (stalledBodies > 0) return health(3, 'degraded', stalled)
  if (members.some(({ isUp }) => !isUp)) return health(3, 'degraded')
  if (recent.throttled > recent.fetches / 2)
    return health(
      3,
      'degraded',
      `The origin has refused ${Math.floor((100 * recent.throttled) / recent.fetches)}% of recent requests for its rate limit.`,
    )
  if (errorShareIn(recent) > 0.01) return health(2, 'degraded', share)
  if (failuresInARow > 0) return health(2, 'degraded', 'The last request to the origin failed.')
  return hasAnswered ? health(1, 'healthy') : health(0, 'unknown')
}

function memberHealthOf({ address, down, triedAt, silence, slowestAnswer }: MemberReading, now: number): MemberHealth {
  const hang = `The origin has had requests open for ${Math.floor(silence / 1000)} seconds, and has sent nothing.`
  const problem = down && !down.isLate ? down.why : isHang(silence, slowestAnswer) ? hang : down?.why
  if (problem === undefined) return { address, isUp: true }
  return { address, isUp: false, problem, triedSecondsAgo: Math.max(0, Math.floor((now - triedAt) / 1000)) }
}
