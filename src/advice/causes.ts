// Everything that can keep two requests from sharing a fetch, and what can be done about it.
//
// Equal answers say nothing about another key, or about next week. So a remedy is `live` only if it is safe by
// construction. Any other needs a person's answer, for one endpoint.
import type { Policy } from '../config/schema.js'
import type { ProtocolName } from '../reads/protocol.js'
import type { Reason } from '../sharing/decision.js'
import { summaryOf } from '../telemetry/reasons.js'

/** A kind, a space, and the name of a header, cookie, parameter or method if the kind has one. */
export type Cause = `${Kind} ${string}`

interface Description {
  /** As `/advice` gives it. */
  reason: Reason | 'key' | 'lifetime' | 'repeat' | 'not-kept' | 'method' | 'route' | 'host' | 'untrusted' | ProtocolName
  /** Where that of the reason would not say enough. */
  summary?(names: string): string
  /** What the remedy risks, or why there is none. */
  risk: string
  live?: 'auto' | 'cache' | 'bufferLimit' | 'maxSharedBody'
  /** A yes adds the names to this setting. */
  ask?: readonly [key: keyof Policy, question: (method: string, path: string, name: string) => string]
}

const AUTO = 'None is known. With auto, a response is shared only after two fetches have agreed.'
const MEMORY = 'One such response may then take that much of memoryLimit.'
export const SPOOL =
  'Set spoolLimit, which keeps large responses on disk for late and slow clients. It takes a restart.'
const MIX_UP =
  "If it ever changes the response, clients can get each other's. verify notices that only if most values change it."
const HOW_TO_ALLOW =
  'It may say who or what is asked for, so such requests stay apart. If anyone may see the response, have the origin send Cache-Control: s-maxage=1, and set sharePublic. If a team or role may, have it send Vary: Singleflight-Scope, and set scopePath.'

const TRUST_IT =
  'add it or its network to trustProxy, and restart. Until then the origin is not told which address and protocol the client used, which can cause a redirect loop.'

const lostForwarding = (address: string): string =>
  `Warning: ${address} sent forwarding headers such as X-Forwarded-Proto, which were dropped because it is not in trustProxy.`
const differIn = (what: string) => (names: string) => `Requests differed in ${what} ${names}.`
const ignores = (what: string) => (method: string, path: string, name: string) =>
  `Does ${method} ${path} ignore the ${what} ${name}?`
const marked = (names: string): string => `Responses were marked ${names}`

function fixed(reason: Description['reason'], summary: (names: string) => string, risk: string): Description {
  return { reason, summary, risk }
}

const KINDS = {
  trial: {
    reason: 'route',
    summary: () => 'Coalescing is off, so equal requests each had a fetch of their own.',
    live: 'auto',
    risk: 'Requests that share a fetch will not reach the origin, its logs or its rate limits.',
  },
  analytics: {
    reason: 'key',
    summary: differIn('the analytics cookies'),
    live: 'auto',
    risk: 'The origin will not see these cookies on reads.',
  },
  campaign: { reason: 'key', summary: differIn('the campaign parameters'), live: 'auto', risk: AUTO },
  protocol: {
    reason: 'method',
    summary: (names) => `Reads in ${names} were sent as writes, because they are POSTs.`,
    live: 'auto',
    risk: AUTO,
  },
  inside: {
    reason: 'private',
    summary: (names) => `${marked(names)}, and their clients were at one address or on private networks.`,
    live: 'auto',
    risk: AUTO,
  },
  lifetime: {
    reason: 'lifetime',
    summary: () => 'Responses were fetched again within the lifetime that the origin had given them.',
    live: 'cache',
    risk: 'Clients will get responses as old as the origin allows, and the origin will not see those requests.',
  },
  late: {
    reason: 'too-large',
    summary: () => 'Responses larger than bufferLimit were fetched again, for late clients or within their lifetime.',
    live: 'bufferLimit',
    risk: MEMORY,
  },
  'too-large': {
    ...fixed('too-large', () => 'Responses declared a length above maxSharedBody.', MEMORY),
    live: 'maxSharedBody',
  },

  header: { reason: 'key', summary: differIn('the header'), ask: ['ignoreHeaders', ignores('header')], risk: MIX_UP },
  query: { ...fixed('key', differIn('the query parameter'), MIX_UP), ask: ['ignoreQuery', ignores('parameter')] },
  marks: {
    reason: 'private',
    summary: (names) => `${marked(names)}, and their clients were at different addresses.`,
    ask: ['shareDespite', (_, path) => `Is ${path} the same for every visitor, wherever they are?`],
    risk: MIX_UP,
  },
  member: {
    reason: 'differs',
    summary: (names) => `Equal requests got answers that differed only in the member ${names}.`,
    ask: ['verifyIgnore', (method, path, name) => `Is ${name} in the answer to ${method} ${path} only for logs?`],
    risk: "Clients will get each other's value of it. If they use it to ask for a job or a result, they get another's.",
  },
  repeat: {
    reason: 'repeat',
    risk: 'The origin will not see the repeats. A change shows that much later unless it is a write through the proxy, to this path or with the same cookie or token. Say no if the pattern also matches a queue, a lock or a counter.',
  },
  method: {
    reason: 'method',
    ask: ['methods', (method, path) => `Is every ${method} to ${path} a read that changes nothing?`],
    risk: 'Equal requests that overlap will reach the origin only once. If they are writes, the others are lost.',
  },

  'personal-header': fixed('key', differIn('the header'), HOW_TO_ALLOW),
  'personal-cookie': fixed('key', differIn('the cookie'), HOW_TO_ALLOW),
  'personal-query': fixed('key', differIn('the query parameter'), HOW_TO_ALLOW),
  form: fixed(
    'key',
    differIn('the header'),
    'It decides what form the response takes. Only the clients can make it agree, unless the origin never reads it.',
  ),
  vary: {
    reason: 'vary',
    risk: 'No setting overrides Vary. If the response does not depend on this header, change the origin.',
  },
  'vary-star': { reason: 'vary-star', risk: 'No setting overrides Vary.' },
  'set-cookie': {
    reason: 'set-cookie',
    risk: "It may start a session, which each client needs for itself. For a load balancer's cookie, see leaderOnlyCookies.",
  },
  token: { reason: 'token', risk: 'It may be a secret, which each client needs for itself.' },
  'event-stream': { reason: 'event-stream', risk: 'Each client needs its own stream.' },
  refused: { reason: 'refused', risk: 'A refusal that was meant for one client is kept from the others.' },
  'not-kept': { reason: 'not-kept', risk: '' },
  persisted: fixed(
    'graphql',
    () => 'Equal persisted GraphQL operations overlapped, and the proxy had not seen their document.',
    'If they are queries, list their hashes in persistedQueries, or have clients send them by GET.',
  ),

  differs: fixed(
    'differs',
    (names) => `Warning: equal requests to ${names} got different answers.`,
    'If each caller must get their own, give it a route with coalesce: false. With auto the proxy checks for this by itself.',
  ),
  'cut-off': fixed(
    'too-large',
    () => 'Warning: a client was cut off because it fell too far behind the others.',
    SPOOL,
  ),
  again: fixed(
    'too-large',
    () => 'Warning: a download was fetched again for a client that came too late for its start.',
    SPOOL,
  ),
  balancer: fixed('untrusted', lostForwarding, `If that is your load balancer, ${TRUST_IT}`),
  forwarder: fixed(
    'untrusted',
    lostForwarding,
    `Anyone can send those. Only if that address is your CDN's, ${TRUST_IT}`,
  ),
  host: fixed(
    'host',
    (sign) =>
      `Warning: the origin ${sign === 'redirect' ? "redirected to the upstream's own address" : "answered 403 to a write from the site's own pages"}.`,
    "If it builds links or checks CSRF by Host, set preserveHost: true. It must then accept the client's Host.",
  ),
} satisfies Record<string, Description>

export type Kind = keyof typeof KINDS

export function cause(kind: Kind, name = ''): Cause {
  return `${kind} ${name}`
}

export function kindOf(of: Cause): Kind {
  return of.slice(0, of.indexOf(' ')) as Kind
}

export function nameOf(of: Cause): string {
  return of.slice(of.indexOf(' ') + 1)
}

export function descriptionOf(of: Cause): Description {
  return KINDS[kindOf(of)]
}

export function sentenceFor(of: Cause, names = nameOf(of)): string {
  const { summary, reason } = descriptionOf(of)
  return summary?.(names) ?? summaryOf(reason, names)
}

/** 0 where live lines lift them all, 1 where that takes a question, and 2 where nothing does. */
export function effortFor(causes: readonly Cause[]): number {
  return Math.max(0, ...causes.map(descriptionOf).map(({ live, ask }) => (live ? 0 : ask ? 1 : 2)))
}
