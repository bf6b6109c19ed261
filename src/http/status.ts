// The classes of status that the proxy tells apart.

/** GraphQL over HTTP gives it to a response that has both data and errors. */
export const PARTIAL_SUCCESS = 294

/** Whether it tells of the resource, and not of trouble with a client or the origin. A 404 or 410 does. */
export function isAnswer(status: number): boolean {
  return status < 400 || status === 404 || status === 410
}

/** RFC 5861 section 4 lists four of these, but CDNs report an origin's trouble as 520 to 530. */
export function isOutage(status: number): boolean {
  return status >= 500
}

/** The origin is in trouble or overloaded, which says nothing of what the answer would be. */
export function provesNothing(status: number): boolean {
  return isOutage(status) || status === 429
}

/** The origin may have refused something that is not in the key, such as the client's address. */
export function isRefusal(status: number): boolean {
  return status === 400 || status === 403 || status === 429 || status === 431
}

/** A write that gets one of these has not been applied. */
export function isDenial(status: number): boolean {
  return status === 401 || status === 403 || status === 405 || status === 429
}

/** It does not show that an earlier answer is out of date. */
export function isTransient(status: number): boolean {
  return provesNothing(status) || status === 408 || status === 431
}

/** A 202 says that the answer is not there yet. */
export function isHoldable(status: number): boolean {
  return isAnswer(status) && status !== 202 && status !== PARTIAL_SUCCESS
}
