// A follower's own fetch, watched so that its response can be compared with the leader's.
import { ResponseSample } from '../body/sample.js'
import type { SharedResponse } from '../body/shared-response.js'
import { provesNothing } from '../http/status.js'
import type { Request } from '../key/request.js'
import type { FlightObserver, FlightView } from '../route/observer.js'
import type { Route } from '../route/route.js'
import { type FetchTime, Proof } from '../sharing/proof.js'

export class Witness implements FlightObserver {
  readonly request: Request
  /** It is `lost` if it left or met trouble, and has `failed` once the gate has heard of that. The last two are final. */
  state: 'fetching' | 'lost' | 'comparing' | 'failed' | 'done' = 'fetching'
  response: SharedResponse | undefined
  sample: ResponseSample | undefined
  readonly time: FetchTime = { began: 0, answered: 0, ended: Number.POSITIVE_INFINITY }
  writerIds: readonly string[] = []
  /** Limits the wait for its head, and then for its sample. */
  timer: NodeJS.Timeout | undefined
  readonly #onProgress: () => void

  constructor(request: Request, onProgress: () => void) {
    this.request = request
    this.#onProgress = onProgress
  }

  get isPending(): boolean {
    return this.state === 'fetching' || this.state === 'lost' || this.state === 'comparing'
  }

  /** Its client still gets its response. */
  dismiss(state: 'failed' | 'done'): void {
    this.state = state
    this.#reset()
    this.#onProgress()
  }

  afterHead({ read: { route, request }, beganAfter, writerIds }: FlightView, response: SharedResponse): void {
    if (this.state !== 'fetching') return
    this.#reset()
    if (provesNothing(response.head.meaning)) this.state = 'lost'
    const proof = response.proof ?? new Proof({ request, response: response.head.fields })
    this.response = response
    this.writerIds = writerIds
    this.time.began = beganAfter
    this.time.answered = performance.now()
    this.sample = sampleOf(response, proof, route, this.#onProgress)
    this.#onProgress()
  }

  afterEnd(): void {
    this.time.ended = performance.now()
    if (this.state === 'fetching' && !this.sample?.result) this.state = 'lost'
    this.#onProgress()
  }

  #reset(): void {
    clearTimeout(this.timer)
    this.sample?.release()
    this.timer = this.sample = this.response = undefined
  }
}

export function sampleOf(
  { head, body }: SharedResponse,
  proof: Proof,
  route: Route,
  onDone?: ResponseSample['onDone'],
): ResponseSample {
  const sample = new ResponseSample(head, route, proof)
  sample.onDone = onDone
  body.tap(sample)
  return sample
}
