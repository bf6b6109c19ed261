// Under which key a read's flight stands, and which validators it carries.
import { isValidator, VALIDATORS } from '../key/names.js'
import { union, variantKey, variantOf } from '../key/variant.js'
import { conditionalKey, type Read } from '../route/route.js'

export interface FlightPlan {
  read: Read
  key: string
  /**
   * A `spare` is sent beside a fetch that hangs. A `refresh` renews a held response, and needs no waiter. The last two are
   * one waiter's own, and cannot be joined.
   */
  kind: 'shared' | 'spare' | 'refresh' | 'refetch' | 'witness'
  /** The validators that go upstream. All its waiters then have the same ones. */
  validators: string | undefined
  /** The names by whose values `key` is narrower than the read's own. */
  vary: readonly string[]
  /** For a spare or a refresh, the age at which a fetch of its key counts as hung. */
  hangsAfter?: number
  /** Set for a refresh that repeats the one before it, so that `verify` sees a new answer twice. */
  isSecond?: boolean
}

/**
 * A lone request goes as it was sent, and a burst with many ETags costs two fetches: one with the first request's
 * validators, and a plain one whose 200 answers the rest.
 */
export function planFor(
  read: Read,
  vary: readonly string[],
  index: { open(key: string): { plan: FlightPlan } | undefined },
  maySendValidators: boolean,
  isUnshared = false,
): FlightPlan {
  const { request, validators } = read
  const keyFor = (names: readonly string[]): string => variantKey(read.key, variantOf(names, request))
  const plain: FlightPlan = { read, key: keyFor(vary), kind: 'shared', validators: undefined, vary }
  if (validators === undefined) return plain
  // A date may be a filter, so no flight is started without it.
  const names = request.head.ifNoneMatch === undefined ? union(vary, VALIDATORS) : vary
  const key = conditionalKey(names === vary ? plain.key : keyFor(names))
  const other = index.open(key)
  // Where nothing can be shared, each request may as well keep its own.
  const isOwn = other ? other.plan.validators === validators || isUnshared : !index.open(plain.key)
  return (maySendValidators && isOwn) || vary.some(isValidator) ? { ...plain, key, validators, vary: names } : plain
}
