// Everything that can keep two requests from sharing a fetch, and the setting that would lift it.
import type { Policy } from '../config/schema.js'
import { nameTest } from '../key/names.js'
import type { Reason } from '../sharing/decision.js'
import { isTrackingParameter } from './known-names.js'

/** A kind, a space, and the name of a header, cookie, parameter or method if the kind has one. */
export type Obstacle = `${Kind} ${string}`

export interface Remedy {
  key: keyof Policy
  /** The setting's new value. */
  value(policy: Policy, name: string): unknown
  /**
   * Where the setting goes. `route` is the whole route. `proven` is the whole route once several of its paths agree,
   * and until then each path that has its own evidence. `path` is always the one path.
   */
  scope(name: string): 'route' | 'proven' | 'path'
  /** False where comparing responses could show nothing more. */
  needsSamples: boolean
  risk: string
  /** What only a person can tell. */
  question?(path: string, name: string): string
}

interface Description {
  /** As `/advice` gives it. */
  reason: Reason | 'key' | 'method' | 'graphql' | 'route' | 'host'
  summary(name: string): string
  /** Or why there is none. */
  remedy: Remedy | string
}

type ListKey = 'ignoreHeaders' | 'ignoreQuery' | 'dropCookies' | 'leaderOnlyCookies' | 'shareDespite' | 'methods'

function addTo(key: ListKey, scope: Remedy['scope'], risk: string, fixed?: string): Remedy {
  const value = (policy: Policy, given: string): string[] => {
    const name = fixed ?? given
    return nameTest(policy[key])(name) ? policy[key] : [...policy[key], name]
  }
  return { key, value, scope, needsSamples: true, risk }
}

function turnOn(key: keyof Policy, scope: ReturnType<Remedy['scope']>, risk: string): Remedy {
  return { key, value: () => true, scope: () => scope, needsSamples: true, risk }
}

const differedIn = (what: string) => (name: string) => `Requests differed in ${what} ${name}.`
const PERSONAL = 'It may say who is asking, and such requests must stay apart.'
const mixUp = (what: string): string =>
  `If any endpoint that this covers returns different content for this ${what}, clients will get each other's responses. Samples cannot rule that out.`
const despite = (word: 'private' | 'no-store'): Description => ({
  reason: word,
  summary: () => `Responses were marked ${word}.`,
  remedy: addTo(
    'shareDespite',
    () => 'proven',
    'Requests with the same credentials, or with none, will share one response. Do not use this for an endpoint that issues tokens or nonces.',
    word,
  ),
})

const KINDS = {
  header: {
    reason: 'key',
    summary: differedIn('header'),
    remedy: addTo('ignoreHeaders', () => 'route', mixUp('header')),
  },
  query: {
    reason: 'key',
    summary: differedIn('query parameter'),
    remedy: addTo('ignoreQuery', (name) => (isTrackingParameter(name) ? 'route' : 'proven'), mixUp('parameter')),
  },
  order: {
    reason: 'key',
    summary: () => 'Requests differed in the order of their query parameters.',
    remedy: turnOn('sortQuery', 'route', mixUp('order')),
  },
  analytics: {
    reason: 'key',
    summary: differedIn('analytics cookie'),
    remedy: {
      ...addTo(
        'dropCookies',
        () => 'route',
        'The origin will not see this cookie on reads, so it cannot use it for analytics of its own.',
      ),
      needsSamples: false,
    },
  },
  cookie: {
    reason: 'key',
    summary: differedIn('cookie'),
    remedy: addTo(
      'dropCookies',
      () => 'proven',
      'The origin will not see this cookie on reads, and will answer as if the client had none.',
    ),
  },
  credential: { reason: 'key', summary: differedIn('header'), remedy: PERSONAL },
  public: {
    reason: 'key',
    summary: () => 'Requests with different credentials got responses that the origin marked public.',
    remedy: turnOn(
      'sharePublic',
      'route',
      'If any endpoint that this covers marks a personal response public, other users will get it. A follower gets a public response without the origin checking its credentials.',
    ),
  },
  'personal-header': { reason: 'key', summary: differedIn('header'), remedy: PERSONAL },
  'personal-cookie': { reason: 'key', summary: differedIn('cookie'), remedy: PERSONAL },
  'personal-query': { reason: 'key', summary: differedIn('query parameter'), remedy: PERSONAL },
  'fixed-header': {
    reason: 'key',
    summary: differedIn('header'),
    remedy: 'This header stays in the key. Only the clients can make it agree.',
  },
  vary: {
    reason: 'vary',
    summary: (name) => `Responses varied on ${name}.`,
    remedy: 'No setting overrides Vary. If the response does not depend on this header, change the origin.',
  },
  private: despite('private'),
  'no-store': despite('no-store'),
  'set-cookie': {
    reason: 'set-cookie',
    summary: (name) => `Responses set the cookie ${name}.`,
    remedy: addTo(
      'leaderOnlyCookies',
      () => 'route',
      'Clients that share a fetch will not get the cookie, so they must be able to do without it.',
    ),
  },
  'set-session': {
    reason: 'set-cookie',
    summary: (name) => `Responses set the cookie ${name}.`,
    remedy: 'The cookie may start a session, which each client needs for itself.',
  },
  token: {
    reason: 'token',
    summary: (name) => `Responses had a token or nonce in ${name}.`,
    remedy: 'It may be a secret, which each client needs for itself.',
  },
  'vary-star': { reason: 'vary-star', summary: () => 'Responses had Vary: *.', remedy: 'No setting overrides Vary.' },
  'event-stream': {
    reason: 'event-stream',
    summary: () => 'Responses were event streams.',
    remedy: 'Each client needs its own stream.',
  },
  'too-large': {
    reason: 'too-large',
    summary: () => 'Responses declared a length above maxSharedBody.',
    remedy: {
      key: 'maxSharedBody',
      value: ({ maxSharedBody }) => 2 ** 20 * Math.ceil((2 * maxSharedBody) / 2 ** 20),
      scope: () => 'route',
      needsSamples: false,
      risk: 'This doubles the limit, and a slow reader may then hold that much of memoryLimit.',
    },
  },
  refused: {
    reason: 'refused',
    summary: () => 'The origin refused requests with 400, 403, 429 or 431.',
    remedy: 'The second fetch keeps a refusal that was meant for one client from reaching the others.',
  },
  method: {
    reason: 'method',
    summary: (name) => `Identical ${name} requests overlapped, and each had a fetch of its own.`,
    remedy: {
      ...addTo(
        'methods',
        () => 'path',
        'Identical requests that overlap will reach the origin only once. If one of them changes something, the other changes are lost.',
      ),
      question: (path, name) => `Is every ${name} to ${path} a read that changes nothing?`,
    },
  },
  graphql: {
    reason: 'graphql',
    summary: () => 'Identical GraphQL queries overlapped, and each had a fetch of its own.',
    remedy: turnOn('graphql', 'path', 'Identical queries that overlap will run only once. Mutations are never merged.'),
  },
  persisted: {
    reason: 'graphql',
    summary: () => 'Identical persisted GraphQL operations overlapped, and the proxy had not seen their document.',
    remedy:
      'A hash counts as a query only after its document has passed. If the server already has the document, list the hash in persistedQueries, or have clients send hashes by GET.',
  },
  'json-rpc': {
    reason: 'method',
    summary: () => 'Identical JSON-RPC calls overlapped.',
    remedy: 'One path takes both reads and writes there, so no setting can merge the reads alone.',
  },
  route: {
    reason: 'route',
    summary: () => 'Identical requests overlapped while coalescing was off.',
    remedy: {
      ...turnOn(
        'coalesce',
        'path',
        'Requests that share a fetch will not reach the origin, its logs or its rate limits.',
      ),
      question: (path) => `May clients that ask for ${path} at the same time get the same response?`,
    },
  },
  host: {
    reason: 'host',
    summary: (name) =>
      name === 'redirect'
        ? "The origin redirected to the upstream's own address."
        : "The origin answered 403 to a write from the site's own pages.",
    remedy: {
      ...turnOn(
        'preserveHost',
        'route',
        "The origin will get the client's Host, and must accept it. Links and CSRF checks that use Host will then work.",
      ),
      needsSamples: false,
    },
  },
} satisfies Record<string, Description>

export type Kind = keyof typeof KINDS

export function obstacle(kind: Kind, name = ''): Obstacle {
  return `${kind} ${name}`
}

export function kindOf(of: Obstacle): Kind {
  return of.slice(0, of.indexOf(' ')) as Kind
}

export function nameOf(of: Obstacle): string {
  return of.slice(of.indexOf(' ') + 1)
}

export function descriptionOf(of: Obstacle): Description {
  return KINDS[kindOf(of)]
}

export function remedyFor(of: Obstacle): Remedy | undefined {
  const { remedy } = descriptionOf(of)
  return typeof remedy === 'string' ? undefined : remedy
}

/** Whether `sharePublic` and `scopePath` take it out of the key. */
export function isPartOfCredentials(of: Obstacle): boolean {
  return ['credential', 'personal-cookie', 'cookie', 'analytics'].includes(kindOf(of))
}

/** Whether it is the reason for which a request bypassed. Those are reported by path. */
export function isBypass(of: Obstacle): boolean {
  return ['method', 'graphql', 'route'].includes(descriptionOf(of).reason)
}

/** The policy under which these obstacles are gone. */
export function lifting<P extends Policy>(policy: P, obstacles: Iterable<Obstacle>): P {
  const lifted = { ...policy }
  for (const each of obstacles) {
    const remedy = remedyFor(each)
    if (remedy) Object.assign(lifted, { [remedy.key]: remedy.value(lifted, nameOf(each)) })
  }
  return lifted
}

export function isLiftedBy(policy: Policy, of: Obstacle): boolean {
  const remedy = remedyFor(of)
  const isCookie = remedy?.key === 'dropCookies'
  if (isCookie && policy.keepCookies && !nameTest(policy.keepCookies)(nameOf(of))) return true
  if (kindOf(of) === 'header' && policy.varyHeaders && !nameTest(policy.varyHeaders)(nameOf(of))) return true
  return remedy !== undefined && remedy.value(policy, nameOf(of)) === policy[remedy.key]
}
