import type { Failure } from '../http/failure.js'
import type { Unshared } from '../sharing/decision.js'
import type { SharedResponse } from './shared-response.js'

/** Every way in which a flight can end. */
export type Ending =
  /** The whole response has arrived, here or at another process. */
  | { name: 'complete'; response: SharedResponse }
  /** The fetch failed, or the queue or breaker declined it. `onlyClient` is set if all tries were one client's. */
  | { name: 'failed'; failure: Failure; onlyClient: string | undefined }
  /** Another process fetched, and may not share what it got. */
  | { name: 'unshared'; unshared: Unshared; status: number }
  /** Another process revalidates this key with other validators, so its waiters need the plain response. */
  | { name: 'other-validators' }
  /** Nobody waits for it any more. */
  | { name: 'abandoned' }
  /** A newer flight of the key answered first, and took its waiters. */
  | { name: 'replaced' }
  | { name: 'shutdown' }

export const ABANDONED: Ending = { name: 'abandoned' }
