// One fetch, as advice remembers it: names, a path and salted digests, but no value and no body.

import { hash } from 'node:crypto'
import { analyticsEntryFor, CAMPAIGN_PARAMETERS } from '../config/auto.js'
import { detach } from '../http/digest.js'
import { isPage, type ResponseHead } from '../http/response.js'
import { isRefusal } from '../http/status.js'
import { mayCrossCredentials } from '../key/header-rules.js'
import { isForm, isIdentity, isValidator, nameTest, SCOPE } from '../key/names.js'
import { keyPartsOf, type Part, shown } from '../key/parts.js'
import type { Request } from '../key/request.js'
import type { Route } from '../route/route.js'
import { compare, type Fingerprint } from '../sharing/comparison.js'
import { crosses, crossingOf } from '../sharing/crossing.js'
import { isRevalidation } from '../sharing/revalidation.js'
import { type Cause, cause } from './causes.js'
import type { Share } from './key-choice.js'
import { looksLikeNoise } from './known-names.js'

export interface SampledFetch {
  route: string
  method: string
  /** As it may be shown. */
  path: string
  /** Equal where two requests have the same method, path and body. Only those are compared. It is empty for a write. */
  question: string
  /** On a clock that all workers share. */
  startedAt: number
  endedAt: number
  share: Share
  /** By what it would take, the time after which that response's fetch must have begun. */
  earliest: Record<'flight' | 'held' | 'vouched', number>
  /** For how long `cache` would keep its response, and whether `hold` would. Neither counts where it is kept already. */
  keeps: { cache: number; hold: boolean }
  /** Whether its response came whole and is no passing fault, and whether `verify` would want to see it twice. */
  isAnswer: boolean
  needsProof: boolean
  /** A digest of each of its request's traits. */
  traits: Array<[name: string, digest: string]>
  /** A digest of each part of the request that is in the key. */
  parts: Array<[part: Cause, digest: string]>
  /** What would keep even an equal request from sharing this fetch. */
  causes: Cause[]
  /** Equal for clients that `auto` lets share a private response. */
  network: string
  /** Of its response's body. */
  size: number
  /** Absent where it says nothing of the request: a passing fault, or a body that was not read to its end. */
  answer: Answer | undefined
}

export interface Answer {
  /** Absent for a 304 or a body that was too dear to read, which have only their tags to compare. */
  fingerprint: Fingerprint | undefined
  tag: string | undefined
  /** Two errors, or two empty bodies, are alike whatever was asked. */
  isTelling: boolean
  /** Whether getting it again and again is a reason to ask about `hold`. */
  speaksForHold: boolean
}

/**
 * Answers are `alike` where they agree and tell nothing. Bodies that differ as sent, and were too dear to look into, are
 * `unlike`: no proof of anything, but reason for caution.
 */
export function compareAnswers(a?: Answer, b?: Answer): 'identical' | 'alike' | 'different' | 'unlike' | undefined {
  if (!a || !b) return undefined
  const byTag = a.tag && b.tag ? (a.tag === b.tag ? 'agreed' : 'body') : undefined
  const result = a.fingerprint && b.fingerprint ? compare(a.fingerprint, b.fingerprint) : byTag
  if (result !== 'agreed') return result && (result === 'unknown' ? 'unlike' : 'different')
  return a.isTelling && b.isTelling ? 'identical' : 'alike'
}

export function saltedDigest(salt: string, text: string): string {
  return hash('sha256', salt + text, 'base64url').slice(0, 12)
}

export function partsOf(route: Route, request: Request, response: ResponseHead, salt: string): SampledFetch['parts'] {
  const { settings } = route
  const values = new Map<Cause, string>()
  const add = (part: Cause, value: string): void => void values.set(part, `${values.get(part) ?? ''}\n${value}`)
  // A trial looks up no scopes, so the response must name its own.
  const scope = request.head.scope ?? response.fields.get(SCOPE)
  const crossing = mayCrossCredentials(settings) ? crossingOf(response, settings, scope) : 'unmarked'
  if (crossing === 'scope') add(cause('personal-header', SCOPE), scope ?? request.head.credentials)
  const isForced = nameTest(settings.keyHeaders)
  for (const part of keyPartsOf(route, request, !crosses(crossing))) {
    const [kind, name, value] = part
    const isOfForm =
      kind === 'header' && (isForm(name) || /^(accept|accept-language|origin|host)$/.test(name) || isForced(name))
    if (kind !== 'header' || !(name === SCOPE || (isValidator(name) && isRevalidation(request))))
      add(isOfForm ? cause('form', name) : causeFor(part, response), value)
  }
  // Vary keeps these apart whatever the settings say. Taking cookies out of the request is the one way around it.
  for (const name of response.fields.tokens('vary'))
    if (!isForm(name) && !isIdentity(name) && !values.has(cause('form', name)) && name !== SCOPE)
      add(cause('vary', shown(name)), JSON.stringify(request.head.toUpstream.all(name)))
  return [...values].map(([part, value]) => [detach(part) as Cause, saltedDigest(salt, value)])
}

function causeFor([kind, name, value]: Part, response: ResponseHead): Cause {
  const campaign = kind === 'query' && isPage(response) && CAMPAIGN_PARAMETERS.find((entry) => nameTest([entry])(name))
  const known = kind === 'cookie' ? analyticsEntryFor(name) : campaign
  if (known) return cause(kind === 'cookie' ? 'analytics' : 'campaign', known)
  const isNoise = kind !== 'cookie' && looksLikeNoise(kind, name, value) && !isIdentity(name)
  return cause(isNoise ? kind : `personal-${kind}`, name)
}

/** All the reasons for which this response could not be shared, and not only the first. */
export function causesIn({ sharing }: Route, request: Request, response: ResponseHead): Cause[] {
  const found = sharing.whyUnshareable(response, request).flatMap(({ reason, names }): Cause[] => {
    if (reason === 'private' || reason === 'no-store') return []
    return names.length > 0 ? names.map((name) => cause(reason, shown(name))) : [cause(reason)]
  })
  const marks = sharing.personalMarksOf(response.fields)
  if (marks.length > 0) found.push(cause('marks', marks.join(', ')))
  return isRefusal(response.status) ? [...found, cause('refused')] : found
}
