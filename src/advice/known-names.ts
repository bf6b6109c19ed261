// What advice knows of headers, parameters, paths and bodies by their looks alone.
import { CAMPAIGN_PARAMETERS } from '../config/auto.js'

/**
 * Equal answers cannot tell noise from a licence, an invitation or a product that is in stock, since a trial sees only
 * good values. So advice asks only about cache busters, and about what a client reports of itself for telemetry.
 */
const CACHE_BUSTERS = '_|_dc|cb|rnd|rand|no_?cache|cache[-_]?bust(?:er)?'
const NOISE = {
  query: new RegExp(`^(${CACHE_BUSTERS})$`, 'i'),
  header: /(^|-)(build|screen|viewport|trace|span|request|req|correlation)(-?(id|number|size|width|time))?$/,
}
const CAMPAIGNS = CAMPAIGN_PARAMETERS.join('|').replace('*', '\\w+')
export const NOISY_PARAMETERS = new RegExp(`[?&](?:${CACHE_BUSTERS}|${CAMPAIGNS})=[^&]*`, 'g')

/** Such a path tells who is let in or whether a server is up, or it does something. An answer that stays says nothing there. */
export const MUST_BE_LIVE =
  /[/._-](health\w*|ready\w*|live\w*|ping|heartbeat|keep-?alive|(un)?lock\w*|lease\w*|claim|acquire|next|poll|o?auth\w*|log-?(in|out)|sign-?(in|out)|sessions?|tokens?|nonce|csrf|verify|track\w*|beacon|pixel|click|collect|vote|cron|check-?in|(de)?queues?|outbox|pop|work)(?![a-z])/i

/** A key with such a part may be a long poll's, or that of a caller whose writes the proxy cannot tell for its own. */
export const CURSOR = /^personal-query (since|after|cursor|last|index)/i
export const CALLER = /^personal-\w+ .*(user|session|token|key|auth|tenant|account)/i

const SHORT = 128
const SAYS_LITTLE =
  /\b(ok|true|yes|done|success\w*|pong|thanks?|sent|saved|accepted|granted|null|none|idle|empty)\b|\[\s*\]|^\W*\d?\W*$|^GIF8|^.PNG/i
const REQUEST_ID = /"((?:request|req|trace|correlation)_?id)"\s{0,8}:\s{0,8}"([\w.:-]{1,128})"/i
const JOB = /queued|pending|accepted|processing|submitted|scheduled|\b(job|task|poll|ticket|callback|upload)/i

/** A long opaque value is a session, whatever its name. */
export function looksLikeNoise(kind: keyof typeof NOISE, name: string, value: string): boolean {
  const isOpaque = /[\w+/%-]{16}/.test(value.slice(value.indexOf('=') + 1)) || /^[\w+/-]{16,}=+$/.test(value)
  return NOISE[kind].test(name) && !isOpaque
}

/** Whether it only says that the request has come, as for a counter, or that there is nothing yet, as for a queue. */
export function saysLittle(text: string): boolean {
  return text.length < 2 * SHORT && SAYS_LITTLE.test(text)
}

/** The member that names the request, in an answer with a list of things. In a receipt it is how a client asks for its job. */
export function requestIdIn(text: string): RegExpExecArray | undefined {
  const isAnswer = text.length > SHORT && text.length < 2 ** 18 && /":\s{0,8}\[\s{0,64}\{/.test(text)
  const found = isAnswer ? REQUEST_ID.exec(text) : null
  return found && !JOB.test(text.slice(Math.max(0, found.index - SHORT), found.index + 2 * SHORT)) ? found : undefined
}
