// Gathers what a process has to say about leases, so that one message and one answer serve all the flights of a turn.

import { atEndOfTurn } from '../singleflight/turn.js'
import type { Lease, LeaseStep } from './backend.js'

/** The other's lease, null where the claim was granted, and undefined where the back end did not answer. */
export type OnLease = (lease: Lease | null | undefined) => void

/** How long a release that nobody waits for may wait for a claim to travel with. */
const RIDE_WAIT = 10

export class LeaseQueue {
  readonly #send: (steps: readonly LeaseStep[]) => Promise<Array<Lease | null> | undefined>
  readonly #ride = setTimeout(() => this.flush(), RIDE_WAIT).unref()
  #steps: LeaseStep[] = []
  #claims: OnLease[] = []
  #isDue = false

  constructor(send: (steps: readonly LeaseStep[]) => Promise<Array<Lease | null> | undefined>) {
    this.#send = send
  }

  claim(key: string, holder: string, replacing: string, onLease: OnLease): void {
    this.#claims.push(onLease)
    this.add(['claim', key, holder, replacing])
  }

  /** It leaves at the end of this turn. */
  add(step: LeaseStep): void {
    this.#steps.push(step)
    if (!this.#isDue) atEndOfTurn(this.flush)
    this.#isDue = true
  }

  /** It needs no message of its own under load. */
  addLazily(step: LeaseStep): void {
    if (this.#steps.push(step) === 1) this.#ride.refresh()
  }

  readonly flush = (): void => {
    const [steps, claims] = [this.#steps, this.#claims]
    this.#isDue = false
    if (steps.length === 0) return
    this.#steps = []
    this.#claims = []
    void this.#send(steps).then((leases) => {
      for (let i = 0; i < claims.length; i++) claims[i]?.(leases?.[i])
    })
  }
}
