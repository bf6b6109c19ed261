// One fetch, as advice remembers it: names, a path and salted digests, but no value and no body.
import { hash } from 'node:crypto'
import type { Route } from '../flight/route.js'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { isCredential, isForm, isIdentity, nameTest, SCOPE } from '../key/names.js'
import type { Request } from '../key/request.js'
import { isRefusal } from '../sharing/refusal.js'
import { isRevalidation, VALIDATORS } from '../sharing/revalidation.js'
import { analyticsPatternOf, shown, soundsLikePersonalCookie, soundsPersonal, UNNAMED } from './known-names.js'
import { type Obstacle, obstacle } from './obstacles.js'

export interface Sample {
  route: string
  /** As it may be shown. */
  path: string
  pathId: string
  /** Equal where two requests have the same method, path and body. Only those are compared. */
  question: string
  /** On a clock that all workers share. */
  startedAt: number
  endedAt: number
  /** The fetches that it stands for, since under load not all are sampled. */
  weight: number
  /** A digest of each part of the request that is in the key. */
  parts: Partial<Record<Obstacle, string>>
  /** Of the query's parameters, where that counts. */
  order: Obstacle[]
  /** The cookies whose values are long enough to be a secret. */
  opaque: Obstacle[]
  /** What would keep even an identical request from sharing this fetch. */
  obstacles: Obstacle[]
  /** The path takes GraphQL or JSON-RPC, where writes look like reads. */
  isRpc: boolean
  /** Under `sharePublic` its response would go to other credentials. */
  isPublic: boolean
  /** Absent where it says nothing of the request: a passing fault, or a body that was not read to its end. */
  answer: Answer | undefined
}

export interface Answer {
  /** Absent for a 304, which has only its tag to compare. */
  fingerprint: string | undefined
  tag: string | undefined
  /** Two errors, or two empty bodies, are alike whatever was asked. */
  isTelling: boolean
}

const SECRET_LENGTH = 16
const COMPARED_HEADERS = /^(content-(type|language|disposition|range)|location|refresh|access-control-.*)$/

export function saltedDigest(salt: string, text: string): string {
  return hash('sha256', salt + text, 'base64url').slice(0, 12)
}

export function partsOf(
  route: Route,
  request: Request,
  response: ResponseHead,
  salt: string,
): Pick<Sample, 'parts' | 'order' | 'opaque'> {
  const { fields, host } = request.head
  const values = new Map<Obstacle, string>([[obstacle('fixed-header', 'host'), host]])
  const add = (part: Obstacle, value: string): void => void values.set(part, `${values.get(part) ?? ''}\n${value}`)
  const opaque: Obstacle[] = []
  const isForced = nameTest(route.settings.keyHeaders)
  // Vary keeps these apart whatever the settings say. Taking cookies out of the request is the one way around it.
  const varied = response.fields
    .tokens('vary')
    .filter((name) => name !== 'cookie' && !isForm(name) && !isIdentity(name))
  for (const name of varied) add(obstacle('vary', shown(name)), JSON.stringify(fields.all(name)))

  for (const [index, name] of fields.names.entries()) {
    const rule = route.headers.of(name)
    const value = rule.isCredential || name === SCOPE ? fields.valueAt(index) : rule.keyer?.(fields.valueAt(index))
    if (value === undefined || varied.includes(name) || (VALIDATORS.includes(name) && isRevalidation(request))) continue
    if (name !== 'cookie') add(headerPart(name, isForced(name)), `${name} ${value}`)
    else {
      for (const cookie of cookiesIn(value)) {
        const part = cookiePart(cookieNameOf(cookie))
        add(part, cookie)
        if (cookie.length - cookie.indexOf('=') > SECRET_LENGTH) opaque.push(part)
      }
    }
  }
  const order = route.keys.parametersOf(request).map(([name, text]) => {
    // In `?a1b2c3` and `?c2VjcmV0==` the name is all the value there is.
    const part = queryPart(/=[^=]/.test(text) ? shown(name) : UNNAMED)
    add(part, text)
    return detach(part) as Obstacle
  })
  const parts = Object.fromEntries([...values].map(([part, value]) => [part, saltedDigest(salt, value)]))
  return { parts, order: route.settings.sortQuery ? [] : order, opaque: opaque.map(detach) as Obstacle[] }
}

function headerPart(name: string, isForced: boolean): Obstacle {
  if (isCredential(name)) return obstacle('credential', shown(name))
  if (isIdentity(name) || name === SCOPE || (soundsPersonal(name) && !isForm(name)))
    return obstacle('personal-header', shown(name))
  return obstacle(isForm(name) || isForced || shown(name) === UNNAMED ? 'fixed-header' : 'header', shown(name))
}

function cookiePart(name: string): Obstacle {
  const pattern = analyticsPatternOf(name)
  if (pattern) return obstacle('analytics', pattern)
  return obstacle(shown(name) === UNNAMED || soundsLikePersonalCookie(name) ? 'personal-cookie' : 'cookie', shown(name))
}

function queryPart(name: string): Obstacle {
  return obstacle(name === UNNAMED || soundsPersonal(name) ? 'personal-query' : 'query', name)
}

/** All the reasons for which this response could not be shared, and not only the first. */
export function responseObstacles(route: Route, request: Request, response: ResponseHead): Obstacle[] {
  const found = route.sharing.whyUnshareable(response, request).flatMap(({ reason, names }): Obstacle[] => {
    if (reason === 'private' || reason === 'no-store') return names.map((word) => obstacle(word as typeof reason))
    if (reason === 'token') return names.map((name) => obstacle(reason, shown(name)))
    if (reason !== 'set-cookie') return [obstacle(reason)]
    return names
      .map(shown)
      .map((name) => obstacle(name === UNNAMED || soundsLikePersonalCookie(name) ? 'set-session' : reason, name))
  })
  return isRefusal(response.status) ? [...found, obstacle('refused')] : found
}

/** What of a response's head counts as part of the answer. */
export function comparedHead(status: number, fields: Fields): string {
  return JSON.stringify([status, fields.filter((name) => COMPARED_HEADERS.test(name)).list])
}
