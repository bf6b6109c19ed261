// The seams of a flight: what it asks of its surroundings, and what they are told of it.
import type { Failure } from '../policy/failure.js'
import type { Objection } from '../policy/sharing.js'
import type { Provenance } from '../telemetry/access-log.js'
import type { Answer } from './answer.js'
import type { FanOut } from './fan-out.js'
import type { Flight, FlightCall } from './flight.js'
import type { Held } from './held.js'
import type { Waiter } from './waiter.js'

/** The table of all flights, as one of them sees it. */
export interface Tower {
  readonly held: Held
  readonly fanOut: FanOut
  newId(): string
  /** A call for the flight's waiters, under its key if it is open. */
  openCall(flight: Flight): FlightCall
  /** Finds another flight for a waiter that may not have this one's response. */
  sendBack(waiter: Waiter, objection: Objection, from: Flight): void
  waitForNext(waiter: Waiter, key: string): void
  hasNext(key: string): boolean
  /** Lets those who wait for the key's next flight try again. */
  callNext(key: string): void
  onAnswer(flight: Flight, answer: Answer): void
  /** Another process's response to the flight's key could not be shared. */
  onObjection(flight: Flight, objection: Objection): void
  onClose(flight: Flight): void
  onEnd(flight: Flight, buffered: Answer | undefined): void
}

/** A flight's part in the work of several processes. */
export interface Crew {
  /** Set while another process fetches. */
  readonly provenance: Provenance | undefined
  isWanted(): boolean
  onClose(): void
  onObjection(objection: Objection): void
  onStream(): void
  /** Tells how many other processes were given the result. */
  onEnd(result: Answer | Failure | undefined): number
}

/** Watches flights, and can change nothing. */
export interface FlightObserver {
  /** `neighbours` are the open flights on the same path; `cause` is the flight that sent this one's leader back. */
  onTakeOff(
    flight: Flight,
    neighbours: ReadonlySet<Flight> | undefined,
    cause?: { flight: Flight; objection: Objection },
  ): void
  /** `buffered` is the answer, where all of it is in memory. */
  onEnd(flight: Flight, buffered: Answer | undefined): void
}
