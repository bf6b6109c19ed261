import type { Grant, PermitRequest } from '../upstream/rate-log.js'

/** A lease names the one flight that fetches a key, or the flight whose response a process holds. */
export interface Lease {
  holder: string
  /** Milliseconds since it was taken, by the back end's clock. */
  age: number
}

export type LeaseStep =
  /** Takes the lease if it is free or held by `replacing`, and tells who has it. */
  | readonly [name: 'claim', key: string, holder: string, replacing: string]
  /** Takes it for so many milliseconds, unless a flight has it that is not the holder's own. */
  | readonly [name: 'keep', key: string, holder: string, lifetime: number]
  | readonly [name: 'renew' | 'release', key: string, holder: string]

export interface Inbox {
  onMessage(message: Buffer): void
  /** Messages may have been missed. */
  onLost(error: unknown): void
  /** Something that the operator should know, whether or not messages were missed. */
  onWarning(text: string): void
}

/**
 * What coordination needs of Redis or of the primary process: leases, the logs of rates, and messages.
 * Every process must receive messages in the order in which the back end took them.
 */
export interface Backend {
  readonly name: 'redis' | 'primary'
  /** The milliseconds after which an operation without an answer shows that the back end is stuck. */
  readonly patience: number
  /** How many processes used it when that was last known. */
  readonly processes: number
  /** Settles when the first try to connect has ended, either way. Later tries are the back end's own business. */
  open(inbox: Inbox): Promise<void>
  /** Fails unless the back end can deliver to this process. */
  probe(): Promise<unknown>
  /** Takes the steps in order, with one write. For each claim it gives the other's lease, or null if it was granted. */
  lease(steps: readonly LeaseStep[]): Promise<Array<Lease | null>>
  /** As `RateLog.take`, on the log with this key. Undefined where it cannot store that. */
  takePermits(key: string, request: PermitRequest): Promise<Grant | undefined>
  /** Both tell how many processes were listening. A broadcast counts its sender, but need not reach it. */
  send(processIds: readonly string[], message: Buffer): Promise<number>
  broadcast(message: Buffer): Promise<number>
  /** As `send`, where nobody needs the count. */
  post(processIds: readonly string[], message: Buffer): Promise<unknown>
  /** As `send`, but it may take long, and may arrive out of order. */
  sendLarge(processIds: readonly string[], message: Buffer): Promise<number>
  close(): void
}

/** How long a lease lasts unless it is renewed. */
export const LEASE_TIME = 2000
/** Ends the holder of a lease that has outlived its flight. */
export const KEPT = '+'
