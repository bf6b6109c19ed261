// Turns findings into advice. A setting is offered only where the evidence is for it and nothing speaks against it.
import type { RouteSettings } from '../config/schema.js'
import { isForm, isIdentity, nameTest } from '../policy/names.js'
import { type Differences, UNNAMED } from './differences.js'
import { type Cause, type Finding, idOf } from './sampler.js'

export interface Advice {
  route: string
  /** `key`, or the reason for which followers were sent back. */
  reason: Cause['reason']
  names: string[]
  example: string
  fetches: number
  responses: 'identical' | 'different' | 'unknown'
  samples: number
  summary: string
  /** A line for the route's settings, or null where none is advised. */
  setting: string | null
  /** What the setting risks, or why there is none. */
  risk: string
}

type Remedy = Pick<Advice, 'setting' | 'risk'>

const MIN_SAMPLES = 3
/** Wider than what the key protects: a name that only sounds like identity is not worth a guess. */
const SOUNDS_PERSONAL =
  /auth|token|key|secret|sess|^sid$|cookie|sig|pass|cred|jwt|cert|[cx]srf|user|tenant|account|customer|org|role|email/i

/** The dearest route first, and within it the dearest cause. */
export function adviceFrom(perProcess: readonly Finding[], routes: readonly RouteSettings[]): Advice[] {
  const merged = merge(perProcess)
  const lists = routes.map((route) => {
    const findings = merged.filter((finding) => finding.route === route.name)
    return findings
      .filter(({ fetches }) => fetches > 0)
      .sort((a, b) => b.fetches - a.fetches)
      .map((finding) => adviceOn(finding, findings, route))
  })
  const costOf = (list: Advice[]): number => list.reduce((sum, { fetches }) => sum + fetches, 0)
  return lists.sort((a, b) => costOf(b) - costOf(a)).flat()
}

function merge(findings: readonly Finding[]): Finding[] {
  const merged = new Map<string, Finding>()
  for (const finding of findings) {
    const sum = merged.get(idOf(finding)) ?? { ...finding, fetches: 0, identical: 0, different: 0 }
    for (const count of ['fetches', 'identical', 'different'] as const) sum[count] += finding[count]
    merged.set(idOf(finding), sum)
  }
  return [...merged.values()]
}

function adviceOn(finding: Finding, all: readonly Finding[], route: RouteSettings): Advice {
  const { cause, identical, different } = finding
  return {
    route: route.name,
    reason: cause.reason,
    names: cause.reason === 'key' ? [...cause.headers, ...cause.parameters] : cause.names,
    example: finding.example,
    fetches: finding.fetches,
    responses: different > 0 ? 'different' : identical > 0 ? 'identical' : 'unknown',
    samples: identical + different,
    summary: summaryOf(cause),
    ...(cause.reason === 'key' ? keyRemedy(finding, cause, all, route) : responseRemedy(finding, cause, all, route)),
  }
}

function summaryOf(cause: Cause): string {
  if (cause.reason === 'key') return `Requests differed in ${partsOf(cause).join(' and ')}.`
  const names = cause.names.join(', ')
  const summaries = {
    'set-cookie': `Responses set the cookie ${names}.`,
    private: `Responses had Cache-Control: ${names}.`,
    'no-store': `Responses had Cache-Control: ${names}.`,
    token: `Responses had a token in ${names}.`,
    'vary-star': 'Responses had Vary: *.',
    'event-stream': 'Responses were event streams.',
    'too-large': 'Responses declared a length above maxSharedBody.',
    vary: `Responses varied on ${names}.`,
    refused: 'The origin refused a leader with 400, 403, 429 or 431.',
  }
  return summaries[cause.reason]
}

function partsOf({ headers, parameters, order }: Differences): string[] {
  return [
    ...headers.map((name) => `header ${name}`),
    ...parameters.map((name) => `query parameter ${name}`),
    ...(order ? ['the order of their query parameters'] : []),
  ]
}

function none(risk: string): Remedy {
  return { setting: null, risk }
}

function line(key: string, present: readonly string[], more: readonly string[]): string {
  return `${key}: [${[...new Set([...present, ...more])].map((name) => JSON.stringify(name)).join(', ')}]`
}

function lackOfEvidence({ identical, different }: Finding, settings: string): Remedy | undefined {
  if (different > 0)
    return none(`The responses differed, so do not use ${settings} here: clients would get each other's answers.`)
  if (identical < MIN_SAMPLES) return none(`Too few successful responses have been compared to advise ${settings}.`)
  return undefined
}

function keyRemedy(finding: Finding, cause: Differences, all: readonly Finding[], route: RouteSettings): Remedy {
  const { headers, parameters, order } = cause
  const isKept = nameTest(route.keyHeaders)
  const personal = [
    ...headers.filter(isIdentity),
    ...[...headers, ...parameters].filter((name) => SOUNDS_PERSONAL.test(name)),
  ]
  if (personal[0]) return none(`${personal[0]} may say who is asking, and such requests must stay apart.`)
  const fixed = [
    ...headers.filter((name) => isForm(name) || isKept(name)),
    ...[...headers, ...parameters].filter((name) => name === UNNAMED),
  ]
  if (fixed[0]) return none(`${fixed[0]} stays in the key. Only the clients can make it agree.`)

  const lines = [
    ...(headers.length > 0 ? [line('ignoreHeaders', route.ignoreHeaders, headers)] : []),
    ...(parameters.length > 0 ? [line('ignoreQuery', route.ignoreQuery, parameters)] : []),
    ...(order ? ['sortQuery: true'] : []),
  ]
  const settings = lines.map((text) => text.split(':')[0]).join(' or ')
  const lack = lackOfEvidence(finding, settings)
  if (lack) return lack

  // Following all the advice at once must not merge requests whose responses differed.
  const partsIn = ({ cause: other }: Finding): string[] => (other.reason === 'key' ? partsOf(other) : [])
  const seemHarmless = new Set(all.filter((other) => other.identical > 0 && other.different === 0).flatMap(partsIn))
  const suspects = all
    .filter((other) => other.different > 0)
    .map(partsIn)
    .filter((parts) => parts.every((part) => seemHarmless.has(part)))
  const suspect = partsOf(cause).find((part) => suspects.some((parts) => parts.includes(part)))
  if (suspect) return none(`Other responses differed under ${suspect}, so do not use ${settings} here.`)
  return {
    setting: lines.join('\n'),
    risk: "If any path of this route ever answers by this, clients get each other's answers. Samples cannot rule that out.",
  }
}

function responseRemedy(
  finding: Finding,
  cause: Exclude<Cause, { reason: 'key' }>,
  all: readonly Finding[],
  route: RouteSettings,
): Remedy {
  const { reason, names } = cause
  const overlaps = (other: Finding): boolean =>
    other.cause.reason !== 'key' && other.cause.names.some((name) => names.includes(name))
  const evidence = { ...finding, different: all.filter(overlaps).reduce((sum, { different }) => sum + different, 0) }
  switch (reason) {
    case 'private':
    case 'no-store':
      return (
        lackOfEvidence(evidence, 'shareDespite') ?? {
          setting: line('shareDespite', route.shareDespite, names),
          risk: 'Requests with the same credentials, or with none, then share one response. Keep paths that issue tokens or nonces off this route.',
        }
      )
    case 'set-cookie':
      if (names.some((name) => name === UNNAMED || SOUNDS_PERSONAL.test(name)))
        return none('The cookie may start a session, which each client needs for itself.')
      return (
        lackOfEvidence(evidence, 'leaderOnlyCookies') ?? {
          setting: line('leaderOnlyCookies', route.leaderOnlyCookies, names),
          risk: 'Followers do not get the cookie, so clients must be able to do without it.',
        }
      )
    case 'too-large':
      return {
        setting: `maxSharedBody: ${Math.ceil((2 * route.maxSharedBody) / 2 ** 20)}MiB`,
        risk: 'This doubles the limit, and a slow reader may then hold that much of memoryLimit.',
      }
    case 'token':
      return none('The header may be a secret, which each client needs for itself.')
    case 'event-stream':
      return none('Each client needs its own stream.')
    case 'refused':
      return none('The second fetch keeps a refusal that was meant for one client from the others.')
    default:
      return none('No setting overrides Vary. If the answer does not depend on it, change the origin.')
  }
}
