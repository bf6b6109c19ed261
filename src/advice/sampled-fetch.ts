// One fetch, as advice remembers it: names, a path and salted digests, but no value and no body.

import { hash } from 'node:crypto'
import { analyticsEntryFor, CAMPAIGN_PARAMETERS } from '../config/auto.js'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import { detach } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import { isPage } from '../http/response.js'
import { isRefusal } from '../http/status.js'
import { isForm, isIdentity, nameTest, SCOPE } from '../key/names.js'
import type { Request } from '../key/request.js'
import type { Route } from '../route/route.js'
import type { Fingerprint } from '../sharing/comparison.js'
import { isRevalidation, isValidator } from '../sharing/revalidation.js'
import { type Cause, cause, kindOf, nameOf } from './causes.js'
import { looksLikeNoise, shown, UNNAMED } from './known-names.js'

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
  /** The fetches that it stands for, since under load not all are sampled. */
  weight: number
  /** The same for fetches that overlap no other. */
  stride: number
  /** For how long `cache` would have kept its response, on a route that keeps none. */
  lifetime: number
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
  /** Absent for a 304, which has only its tag to compare. */
  fingerprint: Fingerprint | undefined
  tag: string | undefined
  /** Two errors, or two empty bodies, are alike whatever was asked. */
  isTelling: boolean
}

export function saltedDigest(salt: string, text: string): string {
  return hash('sha256', salt + text, 'base64url').slice(0, 12)
}

export function partsOf(route: Route, request: Request, response: ResponseHead, salt: string): SampledFetch['parts'] {
  const { toUpstream: fields, host } = request.head
  const values = new Map<Cause, string>([[cause('form', 'host'), host]])
  const add = (part: Cause, value: string): void => void values.set(part, `${values.get(part) ?? ''}\n${value}`)
  const isForced = nameTest(route.settings.keyHeaders)
  // Vary keeps these apart whatever the settings say. Taking cookies out of the request is the one way around it.
  const varied = response.fields.tokens('vary').filter((name) => !isForm(name) && !isIdentity(name))
  for (const name of varied) add(cause('vary', shown(name)), JSON.stringify(fields.all(name)))

  for (const [index, name] of fields.names.entries()) {
    const rule = route.headers.of(name)
    const value = rule.isCredential || name === SCOPE ? fields.valueAt(index) : rule.keyer?.(fields.valueAt(index))
    if (value === undefined || varied.includes(name) || (isValidator(name) && isRevalidation(request))) continue
    if (name === 'cookie')
      for (const cookie of cookiesIn(value)) add(partFor('cookie', cookieNameOf(cookie), cookie), cookie)
    else if (isForm(name) || /^(accept|accept-language|origin)$/.test(name) || isForced(name))
      add(cause('form', shown(name)), value)
    else add(partFor('header', name, value), `${name} ${value}`)
  }
  // In `?a1b2c3` and `?c2VjcmV0==` the name is all the value there is.
  for (const [name, text] of route.keys.parametersOf(request)) {
    const part = partFor('query', /=[^=]/.test(text) ? name : UNNAMED, text)
    add(kindOf(part) !== 'campaign' || isPage(response) ? part : cause('personal-query', nameOf(part)), text)
  }
  return [...values].map(([part, value]) => [detach(part) as Cause, saltedDigest(salt, value)])
}

function partFor(kind: 'header' | 'cookie' | 'query', name: string, value: string): Cause {
  const campaign = kind === 'query' && CAMPAIGN_PARAMETERS.find((entry) => nameTest([entry])(name))
  const known = kind === 'cookie' ? analyticsEntryFor(name) : campaign
  if (known) return cause(kind === 'cookie' ? 'analytics' : 'campaign', known)
  const isNoise = kind !== 'cookie' && looksLikeNoise(kind, shown(name), value) && !isIdentity(name)
  return cause(isNoise ? kind : `personal-${kind}`, shown(name))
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
