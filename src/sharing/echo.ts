// Finds the leader's noise in a response's headers, where it must not reach a follower.
import type { Fields, Pair } from '../http/fields.js'
import { fullyDecoded } from '../http/path.js'
import { isCircumstance, isId } from '../key/names.js'

/** A response header that a follower gets with its own value of `source`, or not at all. */
export interface Echo {
  name: string
  source?: string | undefined
}

export interface Echoes {
  echoes: Echo[]
  /** Request headers that turned up where they cannot safely be swapped. The response varies on them. */
  varies: string[]
}

/**
 * The leader chooses its noise, so it could make any header look like an echo and have it taken from its followers.
 * Hence only headers that exist to carry ids are swapped. For the rest the rule is: in doubt, fetch again.
 */
const CARRIES_IDS = /request-?id|req-id|correlation|trace|span-?id|transaction-?id|^server-timing$/
const REDIRECTS = new Set(['location', 'content-location', 'refresh'])
const DISTINCTIVE_LENGTH = 8

export function carriesIds(name: string): boolean {
  return isId(name) || CARRIES_IDS.test(name)
}

export function findEchoes(noise: readonly Pair[], response: Fields): Echoes {
  const found: Echoes = { echoes: [], varies: [] }
  const decoded = response.names.map((_, i) => fullyDecoded(response.valueAt(i)))
  const isRedirect = response.names.map((name) => REDIRECTS.has(name))
  for (const [source, sent] of noise) {
    const mark = markOf(source, sent)
    const mayBeInAnyUrl = source === 'referer'
    for (let i = 0; i < response.names.length; i++) {
      const name = response.names[i] as string
      const value = decoded[i] as string
      const isWhole = response.valueAt(i) === sent && (name === source || !isCommonplace(sent))
      const isPart =
        (mark !== undefined && value.includes(mark)) ||
        ((mayBeInAnyUrl || isRedirect[i]) && isInUrl(name, value, source, sent))
      if (!isWhole && !isPart) continue
      if (name === 'set-cookie') continue
      if (name !== source && !carriesIds(name)) found.varies.push(source)
      else found.echoes.push({ name, source: isWhole ? source : undefined })
    }
  }
  // Where several of the leader's headers match, the one of the same name is the likeliest source.
  const rank = ({ name, source }: Echo): number => (source === name ? 0 : source ? 1 : 2)
  if (found.echoes.length > 1) {
    const ranked = found.echoes.sort((a, b) => rank(b) - rank(a))
    found.echoes = [...new Map(ranked.map((echo) => [echo.name, echo])).values()]
  }
  return found
}

/** A redirect may repeat any noise, or just the path or query of the referer, or one address of a chain. */
function isInUrl(name: string, decoded: string, source: string, sent: string): boolean {
  const isRedirect = REDIRECTS.has(name)
  // Other headers name the referer's site for reasons of their own, so only a whole page's address counts there.
  if (!isRedirect && !(source === 'referer' && decoded.includes('://') && /^\w+:\/\/[^/]*\/./.test(sent))) return false
  const parts = [sent]
  if (isRedirect && source === 'referer') parts.push(...sent.replace(/^\w+:\/\/[^/]*/, '').split('?'))
  if (source === 'x-forwarded-for') parts.push(...sent.split(/, */))
  // The redirect's own host is where it leads, and no echo of an address.
  const text = (source === 'referer' ? decoded : decoded.replace(/^\w+:\/\/[^/]*/, '')).replaceAll('+', ' ')
  return parts.some((part) => !isCommonplace(part) && text.includes(fullyDecoded(part).replaceAll('+', ' ')))
}

/** Short words and small numbers match by chance. */
function isCommonplace(value: string): boolean {
  return value.length < 4 || /^(\d{1,7}|true|false)$/.test(value)
}

/** The text that betrays the leader's value inside a longer one, as a trace id does in `traceresponse`. */
function markOf(source: string, sent: string): string | undefined {
  if (sent.length < DISTINCTIVE_LENGTH || isCircumstance(source)) return undefined
  const traceId = /[\da-f]{16,32}/i.exec(sent)?.[0]
  return traceId ?? fullyDecoded(sent)
}
