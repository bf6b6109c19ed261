// A request's headers, read in one pass. That pass is all that a follower pays for: the list that goes upstream is
// built only when a leader, a Vary or the access log asks for it.
//
// The headers have three views, and each answers its own question:
// - `asSent`, before any hook or setting: who sent this? Ask `sender` and `hasOwnCredentials` rather than this view itself.
// - `keyed`: which requests are the same?
// - `toUpstream`: what does the origin see, and so what can decide its answer?
//
// Invariant: heads with equal `keyed` lists agree in every keyed header of `toUpstream`, apart from the validators.

import { randomUUID } from 'node:crypto'
import { textOf } from '../http/digest.js'
import { badRequest, Failure } from '../http/failure.js'
import { Fields, membersOf, withoutPort } from '../http/fields.js'
import { Differences } from './differences.js'
import { type HeaderRule, type HeaderRules, WHOLE } from './header-rules.js'
import { type CookieFilter, isFreshDirective } from './keyers.js'
import { isCredential, isForwarding } from './names.js'
import { credentialPartsOf, type HookValue, mayNameSender, senderOf } from './sender.js'
import { isSigned } from './signatures.js'
import { type Traits, traitsOf } from './traits.js'

/** The other end of a client's connection. */
export interface Peer {
  address: string
  protocol: 'http' | 'https'
  /** Whether `trustProxy` covers the address. */
  isTrusted: boolean
  /** Whether it covers another address. */
  trusts?: (address: string) => boolean
}

export interface Message {
  /** Name, value, name, value. */
  rawHeaders: readonly string[]
  /** Where hooks may have changed those: the ones that the client sent. */
  beforeHooks?: readonly string[] | undefined
  host: string
  /** Path and query, as sent. */
  target: string
  httpVersion: string
  /** HTTP/2 shows a body by leaving the stream open. */
  hasOpenStream: boolean
  peer: Peer
  /** Forwarding headers were taken out before the plugins' hooks saw the request. */
  lostForwarding?: boolean
}

const EVENT_STREAM = /text\/event-stream/i
const MAX_HOPS = 10
const MARKED = 30
const PSEUDONYM = 'singleflight-'
const LOOP = new Failure(502, 'proxy_loop_detected', 'The upstream leads back to this proxy.')
export const TWO_HOSTS = badRequest('The request names more than one Host.')
const UNKNOWN_CODING = badRequest('The only transfer coding that the proxy knows is chunked.')
/** Connection may name these, but they have been acted on by then. */
export const FRAMING: ReadonlySet<string> = new Set(['host', 'content-length', 'transfer-encoding', 'via', 'cdn-loop'])

export class RequestHead {
  readonly host: string
  /** The declared length of the body; undefined when only its end will tell. */
  length: number | undefined
  asksFresh = false
  /** It has Cache-Control or Pragma. */
  hasDirectives = false
  /** Its Accept names `text/event-stream`. */
  acceptsEvents = false
  /** A header asks the origin to take this for another method. */
  overridesMethod = false
  /** It came with forwarding headers from a peer that `trustProxy` does not cover. */
  lostForwarding: boolean
  ifNoneMatch: string | undefined
  ifModifiedSince: string | undefined
  /** A range, a condition that the proxy does not evaluate, or a signature that covers a validator. */
  hasOtherConditions = false
  /** The member that this request was last sent to, for the access log. */
  sentTo: string | undefined
  /** The headers' part of the key, less the two validators. */
  readonly keyed: string[] = []
  readonly #message: Message
  readonly #rules: HeaderRules
  /** A bit for each of its first headers that is neither trait nor credential. Skipping those gains a crowd 1% under `verify`. */
  #plain = 0
  #hops: string | undefined
  #forwardedFor: string | undefined
  /** HTTP/2 may split Cookie, and HTTP/1.1 must not (RFC 9113 section 8.2.3). */
  #joinedCookie: string | undefined
  #fields: Fields | undefined
  #credentials: string | undefined
  #scope: string | undefined
  #traits: Traits | undefined
  #differences: Differences | undefined
  #unknownAddress: string | undefined

  private constructor(message: Message, rules: HeaderRules) {
    this.host = message.host
    this.length = message.hasOpenStream ? undefined : 0
    this.lostForwarding = message.lostForwarding === true
    this.#message = message
    this.#rules = rules
  }

  static parse(message: Message, rules: HeaderRules): RequestHead | Failure {
    return new RequestHead(message, rules).#scan()
  }

  /** As they go upstream in a read: less Host, hop-by-hop headers and dropped cookies, and with this hop's own. */
  get toUpstream(): Fields {
    this.#fields ??= this.#buildFields(this.#rules.cookieFilter)
    return this.#fields
  }

  /** A request that bypasses keeps all its cookies. */
  get toUpstreamInBypass(): Fields {
    return this.#rules.cookieFilter ? this.#buildFields(undefined) : this.toUpstream
  }

  get asSent(): Fields {
    return this.#believed(this.#message.beforeHooks ?? this.#message.rawHeaders)
  }

  /** The credentials by which its sender's writes are known. A value that is set for everybody makes no two clients one sender. */
  get sender(): string[] {
    if (!this.#message.beforeHooks && !mayNameSender(this.#message.rawHeaders)) return []
    const own = senderOf(this.asSent)
    return own.concat(this.#addedByHooks(own).flatMap(([part, kind]) => (kind === 'for-everybody' ? [] : part)))
  }

  /** Every credential that it had at any stage, less those of `requestHeaders`. A write counts for them all. */
  get allCredentials(): string[] {
    const { rawHeaders, beforeHooks } = this.#message
    const own = credentialPartsOf(this.asSent)
    return beforeHooks ? [...new Set([...own, ...credentialPartsOf(this.#believed(rawHeaders))])] : own
  }

  /** Whether the origin sees a credential that is this client's own, and so can tell it from others at its address. */
  get hasOwnCredentials(): boolean {
    const sent = senderOf(this.asSent)
    const own = sent.concat(this.#addedByHooks(sent).flatMap(([part, kind]) => (kind === 'derived' ? part : [])))
    return senderOf(this.toUpstream, isCredential).some((part) => own.includes(part))
  }

  /** Whether the origin sees cookies of the client's, and so may answer with new ones that must reach it. */
  get sendsCookies(): boolean {
    return this.toUpstream.has('cookie') && !this.isEdited('cookie')
  }

  /** Equal for two heads exactly when the credentials that are not in their key are. It is empty where there are none. */
  get credentials(): string {
    this.#credentials ??= this.credentialsUnder(this.#rules)
    return this.#credentials
  }

  get traits(): Traits {
    if (this.#traits) return this.#traits
    const { rawHeaders, peer, target } = this.#message
    const headers = this.#forwardedFor ? [':x-forwarded-for', this.#forwardedFor] : []
    let hasCredentials = false
    for (let i = 0; i < rawHeaders.length; i += 2) {
      if (i < 2 * MARKED && (this.#plain >> (i / 2)) & 1) continue
      const rule = this.#rules.of(rawHeaders[i] as string)
      const sent = rule.trait && passes(rule, peer) ? (rawHeaders[i + 1] as string) : undefined
      const value = sent && rule.role === 'cookie' && this.#rules.cookieFilter ? this.#rules.cookieFilter(sent) : sent
      if (value !== undefined) headers.push(rule.trait as string, value)
      hasCredentials ||= rule.isCredential
    }
    const credentials = hasCredentials ? this.credentials : ''
    const sender = { headers, clientAddress: this.clientAddress, peerAddress: peer.address, credentials, target }
    this.#traits = traitsOf(sender, this.#rules)
    return this.#traits
  }

  get differences(): Differences {
    this.#differences ??= new Differences(this.traits)
    return this.#differences
  }

  /** Set where a balancer's word for its address was dropped. It is then not private, and equal to no other. */
  get unknownAddress(): string | undefined {
    if (this.lostForwarding) this.#unknownAddress ??= randomUUID()
    return this.#unknownAddress
  }

  /** Its parameters that only `auto` ignores. */
  get campaign(): string {
    const [{ target }, { isCampaign }] = [this.#message, this.#rules]
    const query = isCampaign ? target.indexOf('?') : -1
    const parameters = query === -1 ? [] : target.slice(query + 1).split('&')
    return parameters.filter((text) => isCampaign?.(text.split('=', 1)[0] as string)).join('&')
  }

  get peerAddress(): string {
    return this.#message.peer.address
  }

  get scope(): string | undefined {
    return this.#scope
  }

  get hidesScope(): boolean {
    return this.#rules.hidesScope
  }

  /** Whether `requestHeaders` has the last word on this header, so that nothing may add it later. */
  isEdited(name: string): boolean {
    return this.#rules.of(name).isEdited
  }

  /** It goes upstream too. */
  setScope(scope: string): void {
    this.#scope = scope
    this.toUpstream.add('Singleflight-Scope', scope)
  }

  /** The credentials as they would be for a read with these headers, on a route with these rules. */
  credentialsUnder(rules: HeaderRules): string {
    const fields = rules === this.#rules ? this.toUpstream : this.#buildFields(rules.cookieFilter)
    const list: string[] = []
    for (const [index, name] of fields.names.entries())
      if (rules.of(name).isCredential) addSorted(list, name, fields.valueAt(index))
    return textOf(list)
  }

  /** The head of another request from the same client, with some of these headers and no body. */
  only(keep: (name: string) => boolean, rules = this.#rules): RequestHead {
    const rawHeaders = Fields.from(this.#message.rawHeaders).filter(keep).list
    // Taking headers out of a valid head leaves it valid.
    const head = RequestHead.parse({ ...this.#message, rawHeaders, hasOpenStream: false }, rules) as RequestHead
    if (this.#scope !== undefined) head.setScope(this.#scope)
    return head
  }

  /** Where the client sent it. Both parts are in the key. */
  get origin(): string | undefined {
    return this.host ? `${this.#message.peer.protocol}://${this.host}` : undefined
  }

  /** The last address that no trusted proxy has. Whatever stands before it is the client's own word. */
  get clientAddress(): string {
    const { address, trusts } = this.#message.peer
    if (!this.#forwardedFor) return address
    const chain = membersOf(this.#forwardedFor).map(withoutPort)
    return chain.findLast((member) => !trusts?.(member)) ?? chain[0] ?? address
  }

  #believed(headers: readonly string[]): Fields {
    const fields = Fields.from(headers)
    return this.#message.peer.isTrusted ? fields : fields.filter((name) => !isForwarding(name))
  }

  #addedByHooks(own: readonly string[]): Array<[part: string, kind: HookValue]> {
    const { rawHeaders, beforeHooks } = this.#message
    const added = beforeHooks ? senderOf(Fields.from(rawHeaders)).filter((part) => !own.includes(part)) : []
    return added.map((part) => [part, this.#rules.hookCredentials.kindOf(part, own.join() || this.clientAddress)])
  }

  #scan(): RequestHead | Failure {
    const { rawHeaders, peer, httpVersion, target } = this.#message
    const rules = this.#rules
    const { keyed } = this
    let hosts = 0
    let signature: string | undefined
    // Routes and proxies on a request's way may differ in `via`, so both headers count.
    let allHops: string | undefined
    for (let i = 0; i < rawHeaders.length; i += 2) {
      const rule = rules.of(rawHeaders[i] as string)
      const value = rawHeaders[i + 1] as string
      if (i < 2 * MARKED && !rule.trait && !rule.isCredential) this.#plain |= 1 << (i / 2)
      switch (rule.role) {
        case undefined:
          break
        case 'host':
          if (++hosts > 1 || value !== this.host) return TWO_HOSTS
          break
        case 'authority':
          if (value !== this.host) return TWO_HOSTS
          break
        case 'connection':
          if (value === 'keep-alive' || value === 'close' || value === 'Keep-Alive') break
          return RequestHead.parse({ ...this.#message, rawHeaders: withoutConnectionOptions(rawHeaders) }, rules)
        case 'content-length':
          this.length = Number(value)
          break
        case 'transfer-encoding':
          if (value.toLowerCase() !== 'chunked') return UNKNOWN_CODING
          this.length = undefined
          break
        case 'hops':
        case 'other-hops':
          if (rule.role === 'hops') this.#hops = joined(this.#hops, ', ', value)
          allHops = joined(allHops, ', ', value)
          break
        case 'x-forwarded-for':
          if (peer.isTrusted) this.#forwardedFor = joined(this.#forwardedFor, ', ', value)
          else this.lostForwarding = true
          break
        case 'cookie':
          if (httpVersion !== '2.0') break
          this.#joinedCookie = joined(this.#joinedCookie, '; ', value)
          continue
        case 'accept':
          this.acceptsEvents ||= EVENT_STREAM.test(value)
          break
        case 'freshness':
          this.hasDirectives = true
          this.asksFresh ||= membersOf(value).some(isFreshDirective)
          break
        case 'if-none-match':
          this.ifNoneMatch = joined(this.ifNoneMatch, ', ', value)
          continue
        case 'if-modified-since':
          this.ifModifiedSince = joined(this.ifModifiedSince, ', ', value)
          continue
        case 'condition':
          this.hasOtherConditions = true
          break
        case 'signature':
          signature = joined(signature, ', ', value)
          break
        case 'method-override':
          this.overridesMethod = true
      }
      if (!passes(rule, peer)) this.lostForwarding ||= rule.passesFrom === 'trusted'
      else if (rule.keyer) addKeyed(keyed, rule, value)
    }
    if (signature !== undefined || target.includes('ignedHeaders=')) {
      if (rules.cookieFilter && isSigned('cookie', signature, target))
        return RequestHead.parse(this.#message, rules.keepingCookies)
      const hasValidators = (this.ifNoneMatch ?? this.ifModifiedSince) !== undefined
      this.hasOtherConditions ||= hasValidators && isSigned('if-', signature, target)
    }
    if (this.#joinedCookie !== undefined) addKeyed(keyed, rules.of('cookie'), this.#joinedCookie)
    if (rules.keysThisHop) for (const [name, value] of this.#thisHop()) addKeyed(keyed, rules.of(name), value)

    const hops = allHops === undefined ? 0 : allHops.split(PSEUDONYM).length - 1
    if (hops >= MAX_HOPS || allHops?.includes(PSEUDONYM + rules.processId)) return LOOP
    // With the hops in the key, a request that loops through another process cannot wait for itself.
    keyed.push(hops === 0 ? peer.protocol : peer.protocol + hops, this.host)
    return this
  }

  #buildFields(cookieFilter: CookieFilter | undefined): Fields {
    const { rawHeaders, peer, host } = this.#message
    const fields = new Fields()
    const addCookies = (spelling: string, sent: string): void => {
      const rest = cookieFilter ? cookieFilter(sent) : sent
      if (rest !== undefined) fields.add(spelling, rest, 'cookie')
    }
    for (let i = 0; i < rawHeaders.length; i += 2) {
      const spelling = rawHeaders[i] as string
      const value = rawHeaders[i + 1] as string
      const rule = this.#rules.of(spelling)
      if (rule.role !== 'cookie') {
        if (passes(rule, peer)) fields.add(spelling, value, rule.name)
      } else if (this.#joinedCookie === undefined) addCookies(spelling, value)
    }
    if (this.#joinedCookie !== undefined) addCookies('cookie', this.#joinedCookie)
    const { processId, added } = this.#rules
    if (processId === undefined) return fields
    for (const [name, value] of this.#thisHop()) fields.add(name, value)
    if (host && !fields.has('x-forwarded-host')) fields.add('x-forwarded-host', host)
    if (!fields.has('x-forwarded-proto')) fields.add('x-forwarded-proto', peer.protocol)
    if (!added) return fields
    const edited = fields.filter((name) => !this.isEdited(name))
    for (const [name, value] of added) edited.add(name, value)
    return edited
  }

  #thisHop(): Array<[name: string, value: string]> {
    const { httpVersion } = this.#message
    const { hopsHeader, processId } = this.#rules
    // RFC 9110 section 7.6.3, and RFC 8586 section 2.
    const version = hopsHeader === 'via' ? `${httpVersion === '2.0' ? '2' : httpVersion} ` : ''
    return [
      ['x-forwarded-for', joined(this.#forwardedFor || undefined, ', ', this.#message.peer.address)],
      [hopsHeader, joined(this.#hops, ', ', version + PSEUDONYM + processId)],
    ]
  }
}

function passes({ passesFrom }: HeaderRule, peer: Peer): boolean {
  return passesFrom === 'anyone' || (passesFrom === 'trusted' && peer.isTrusted)
}

function joined(earlier: string | undefined, separator: string, value: string): string {
  return earlier === undefined ? value : earlier + separator + value
}

function addKeyed(keyed: string[], { name, keyer }: HeaderRule, sent: string): void {
  const value = keyer === WHOLE ? sent : keyer?.(sent)
  if (value !== undefined) addSorted(keyed, name, value)
}

/** Keeps the list of names and values sorted by name. Repeated values keep their order. */
function addSorted(keyed: string[], name: string, value: string): void {
  let at = keyed.push(name, value) - 2
  for (; at > 0 && (keyed[at - 2] as string) > name; at -= 2) {
    keyed[at] = keyed[at - 2] as string
    keyed[at + 1] = keyed[at - 1] as string
  }
  keyed[at] = name
  keyed[at + 1] = value
}

/** Takes out Connection, and the headers that it declares to be for this hop alone (RFC 9110 section 7.6.1). */
function withoutConnectionOptions(rawHeaders: readonly string[]): string[] {
  const sent = Fields.from(rawHeaders)
  const listed = new Set(['connection', ...sent.tokens('connection')])
  return sent.filter((name) => !listed.has(name) || FRAMING.has(name)).list
}
