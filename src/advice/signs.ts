import { detach } from '../http/digest.js'
import { showPath } from '../http/path.js'
import type { ResponseHead } from '../http/response.js'
import { isSafe, type Request } from '../key/request.js'
import { isPrivate } from '../key/traits.js'
import type { Route } from '../route/route.js'
import { type Cause, cause, kindOf } from './causes.js'

export interface Sign {
  route: string
  sign: Cause
  path: string
}

export class Signs {
  readonly #seen = new Map<string, Sign>()
  /** By route, how many readers had been cut off for falling behind. */
  readonly #cutOffs = new Map<string, number>()

  collect(): Sign[] {
    const signs = [...this.#seen.values()]
    this.#seen.clear()
    return signs
  }

  /** A framework's CSRF check compares Origin or Referer with Host, and so fails for the site's own pages. */
  onHead(route: Route, request: Request, { status, wasRelocated }: ResponseHead): void {
    if (status !== 403 && !(wasRelocated && status >= 300 && status < 400)) return
    const { toUpstream: fields } = request.head
    const from = /^https?:\/\/([^/]+)/.exec(fields.get('origin') ?? fields.get('referer') ?? '')?.[1]
    const isSameSite = from !== undefined && fields.tokens('x-forwarded-host')[0] === from.toLowerCase()
    if (wasRelocated || (isSameSite && !isSafe(request.method)))
      this.#add(route, request, cause('host', wasRelocated ? 'redirect' : 'csrf'))
  }

  /** Anyone can send such headers, so a stranger's address must not use up the one warning about a balancer's. */
  onLostForwarding(route: Route, request: Request): void {
    const address = request.head.peerAddress
    this.#add(route, request, cause(isPrivate(address) ? 'balancer' : 'forwarder', address))
  }

  /** `earlier` is another fetch on its path, which has already passed `bufferLimit`. */
  onLateFetch(route: Route, request: Request, earlier: Request): void {
    if (route.readOf(request).key === route.readOf(earlier).key) this.#add(route, request, cause('again'))
  }

  onOver(route: Route, request: Request): void {
    const cutOffs = route.stats.cutOffs.cells.get('behind')?.count
    if (!cutOffs || cutOffs === this.#cutOffs.get(route.settings.name)) return
    this.#cutOffs.set(route.settings.name, cutOffs)
    this.#add(route, request, cause('cut-off'))
  }

  #add({ settings: { name } }: Route, { path }: Request, sign: Cause): void {
    this.#seen.set(name + kindOf(sign), { route: name, sign, path: detach(showPath(path)) })
  }
}
