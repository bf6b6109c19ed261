// Who may see and use the admin pages that are not open.
import { timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { digest } from '../http/digest.js'
import { hostnameOf } from '../routing/router.js'

export interface Denial {
  status: 401 | 403
  detail: string
}

const LOOPBACK = /^(localhost|(::ffff:)?127(\.\d{1,3}){3}|::1|\[::1\])$/

export function denialOfOtherSites({ headers, method }: IncomingMessage, isPage: boolean): Denial | undefined {
  const { host = headers[':authority'], origin, 'sec-fetch-site': site = 'none' } = headers
  // A link from elsewhere may open the page, which holds no data and which the linking page cannot read.
  const opensPage = method === 'GET' && isPage && headers['sec-fetch-dest'] === 'document'
  const isForeign =
    (origin !== undefined && origin.replace(/^https?:\/\//, '') !== host) || (site !== 'none' && site !== 'same-origin')
  return isForeign && !opensPage
    ? { status: 403, detail: "Another site's page may not use the admin pages." }
    : undefined
}

export function denialOf(
  request: IncomingMessage,
  token: string | undefined,
  listenAddress: string,
): Denial | undefined {
  const { host = '', authorization = '' } = request.headers
  const foreign = denialOfOtherSites(request, request.url === '/')
  if (foreign) return foreign

  if (token) {
    const given = /^bearer +(.*)$/i.exec(authorization)?.[1] ?? ''
    // Digests have one length, so the time of the comparison says nothing.
    const isRight = timingSafeEqual(Buffer.from(digest(given)), Buffer.from(digest(token)))
    return isRight ? undefined : { status: 401, detail: 'Send adminToken as a bearer token.' }
  }
  if (!LOOPBACK.test(listenAddress))
    return { status: 403, detail: 'Set adminToken to use this on a listener that is not loopback.' }
  // Another site can point its own name at 127.0.0.1, and its page is then same-origin.
  if (!LOOPBACK.test(hostnameOf(host)))
    return { status: 403, detail: 'Without adminToken the Host must be localhost or a loopback address.' }
  return undefined
}
