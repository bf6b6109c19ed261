// Endpoints that answer each caller differently and do not say so. Only routes that verify are asked for them.
import { hash } from 'node:crypto'

export const UNMARKED_PATHS = [
  '/key',
  '/address',
  '/address/no-store',
  '/agent',
  '/campaign',
  '/time',
  '/late-key',
  '/rpc',
  '/rpc',
]

/** What only this request's answer can hold. It is no copy of the id, which `verify` would excuse. */
export function markOf(id) {
  return hash('sha256', id).slice(0, 12)
}

/** By path, what the answer to this request must show. */
function ownPartOf(target, headers) {
  const [path, query] = target.split('?')
  if (path.endsWith('key')) return markOf(headers['x-request-id'])
  if (path.includes('/address')) return headers['x-forwarded-for'].split(',')[0]
  if (path.endsWith('/agent')) return headers['user-agent']
  return path.endsWith('/campaign') ? (query ?? '') : undefined
}

export function unmarkedStamp({ url, headers }, hasTurned) {
  if (url.includes('/time')) return { now: new Date().toISOString(), took: Math.random() }
  return url.includes('/late-key') && !hasTurned ? {} : { own: ownPartOf(url, headers) }
}

export function hasOthersPart({ target, headers }, { own }) {
  return own !== undefined && own !== ownPartOf(target, headers)
}
