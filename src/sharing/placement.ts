// Where a read goes when it arrives, or has been sent back. It changes nothing: the flight table carries it out.

export type Place =
  /** A held response answers it. */
  | 'held'
  /** It leads the first flight of its key. */
  | 'lead'
  /** It leads a flight that replaces one which is too old, and that may answer that one's waiters too. */
  | 'replace'
  /** It is too late for a stream, a long poll or a fetch that lingers, which may take long to end. So it leads a new flight now. */
  | 'overtake'
  /** The key's answers are known not to be for others, so it need not wait to hear that again. */
  | 'alone'
  /** It is too late for this flight, and takes the next one with all others like it. */
  | 'next'
  | 'refused'
  | 'join'

/**
 * What a read would take: a flight's response, a held one, one that is within a lifetime which the origin stated, or a
 * stale one in an outage.
 */
export type Use = 'flight' | 'held' | 'vouched' | 'outage'

export interface Arrival {
  /** It may only have a response whose fetch began after this. Where that is before `horizon`, any such time will do. */
  notBefore(horizon: number, use: Use): number
  /** What it waits for may happen before a next flight would start. */
  readonly isLongPoll?: boolean
}

export interface OpenFlight {
  readonly beganAfter: number
  readonly phase: string
  readonly isTooOld: boolean
  readonly isFull: boolean
  readonly isLingering: boolean
}

/** `known` is what the key's earlier responses have left: one that fits this read, or word that none is shared. */
export function placeFor(read: Arrival, known: 'held' | 'unshared' | undefined, flight?: OpenFlight): Place {
  if (known === 'held') return 'held'
  if (!flight) return 'lead'
  if (flight.isTooOld) return 'replace'
  if (known === 'unshared') return 'alone'
  if (!isTooLate(read, flight)) return flight.isFull ? 'refused' : 'join'
  return flight.phase === 'streaming' || flight.isLingering || read.isLongPoll ? 'overtake' : 'next'
}

export function isTooLate(read: Arrival, { beganAfter }: { beganAfter: number }, use: Use = 'flight'): boolean {
  return read.notBefore(beganAfter, use) >= beganAfter
}
