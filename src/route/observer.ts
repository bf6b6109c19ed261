// A flight as the parts that serve a route see it. They can read it and hear of it, but cannot change it.
import type { SharedResponse } from '../body/shared-response.js'
import type { Resource } from '../routing/resource-index.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { Read } from './route.js'

export interface FlightView {
  readonly key: string
  /** The request that goes upstream. */
  readonly read: Read
  readonly resource: Resource
  readonly response: SharedResponse | undefined
  readonly phase: 'waiting' | 'buffering' | 'streaming' | 'ended'
  readonly startedAt: number
  /** Whether a fetch has been chosen, here or in another process. */
  readonly hasBegun: boolean
  /** The fetch was sent after this. It is infinite while none has been, as in the queue or before a retry. */
  readonly beganAfter: number
  /** For how long its request has been at the origin, as far as that is known here. */
  readonly age: number
  /** Whether its fetch waits to be tried again. */
  readonly isBackingOff: boolean
  /** How many wait for its response or read it. */
  readonly waiters: number
  /** Whether another process fetches for it. */
  readonly isRemote: boolean
  /** Whether newcomers can join it. */
  readonly isOpen: boolean
  /** Why its response may no longer be held: there may be a `newer` one, as after a write, or its `size`. */
  readonly outdatedBy: 'newer' | 'size' | undefined
  /** Whether a write to its path or an item below is under way, or has ended since its fetch began. It is then not held. */
  readonly overlapsWrite: boolean
  /** Whether the client whose request was sent has given up. */
  readonly hasLostLeader: boolean
  /** How writes to its path, and writes by its leader's client, are known. */
  readonly writerIds: string[]
  /** Whether a write with one of these ids is under way, or has ended since then. */
  haveWrittenSince(writerIds: readonly string[], since: number): boolean
}

export type Ending =
  | { name: 'complete'; response: SharedResponse }
  | Exclude<FetchOutcome, { name: 'response' | 'unverified' }>
  /** Its leader has had the response, and nobody else had a use for it. */
  | { name: 'relayed'; status: number }
  /** Its waiters have left or moved to another flight, or the process stops. */
  | { name: 'abandoned' }

/** It hears of each event before the waiters do. Of a response that is `relayed` it hears only the end, with its status. */
export interface FlightObserver {
  /** Its fetch has been sent or backs off, or another process turns out to make it. */
  afterFetchChanges?(flight: FlightView): void
  afterHead?(flight: FlightView, response: SharedResponse): void
  afterStreamBegins?(flight: FlightView): void
  afterOutdating?(flight: FlightView): void
  afterClose?(flight: FlightView): void
  afterEnd?(flight: FlightView, ending: Ending): void
}
