// A follower's own fetch, watched so that its response can be compared with the leader's.
import type { Request } from '../key/request.js'
import { Proof, provesNothing } from '../sharing/proof.js'
import type { Ending, Flight, FlightObserver } from './flight.js'
import { Sampling } from './sampling.js'
import type { SharedResponse } from './shared-response.js'
import type { Waiter } from './waiter.js'

export class Witness implements FlightObserver {
  readonly request: Request
  sampling: Sampling | undefined
  /** It failed, left or met trouble, and so proves nothing. */
  hasFailed = false
  isBeingCompared = false
  /** Limits the wait for its head, and then for its sample. */
  timer: NodeJS.Timeout | undefined
  #onProgress: (() => void) | undefined
  readonly #onTurnedAway: (waiter: Waiter) => void

  constructor(request: Request, onProgress: () => void, onTurnedAway: (waiter: Waiter) => void) {
    this.request = request
    this.#onProgress = onProgress
    this.#onTurnedAway = onTurnedAway
  }

  /** Its client still gets its response. */
  dismiss(): void {
    clearTimeout(this.timer)
    this.sampling?.release()
    this.sampling = this.#onProgress = undefined
  }

  /** Or a slow client would set the pace at which the sample comes. */
  wantsBody(): boolean {
    return this.sampling !== undefined && !this.sampling.sample
  }

  afterHead({ read: { route, request } }: Flight, response: SharedResponse): void {
    if (!this.#onProgress) return
    const { status, fields } = response.head
    clearTimeout(this.timer)
    this.timer = undefined
    this.hasFailed = provesNothing(status)
    this.sampling?.release()
    this.sampling = new Sampling(response, response.proof ?? new Proof({ request, response: fields }), route)
    this.#onProgress()
  }

  afterData(_flight: Flight, chunk: Buffer): void {
    if (!this.sampling || this.sampling.sample) return
    this.sampling.add(chunk)
    if (this.sampling.sample) this.#onProgress?.()
  }

  afterEnd(flight: Flight, ending: Ending): void {
    if (ending.name === 'complete') this.sampling?.finish(true)
    this.hasFailed ||= !this.sampling?.sample
    this.#onProgress?.()
    // As a follower it would have needed no place in the queue, so being chosen must not cost it its answer.
    const waiter = ending.name === 'failed' && ending.failure.isRejection ? flight.waiting.first : undefined
    if (waiter?.isWitness) this.#onTurnedAway(waiter)
  }
}
