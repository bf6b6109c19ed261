import { differencesBetween } from '../key/traits.js'
import { NO_NAMES, variantOf } from '../key/variant.js'
import { type Comparison, differenceInHeads } from '../sharing/comparison.js'
import { isNarrower } from '../sharing/decision.js'
import { NO_TRAITS } from '../sharing/proof.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import { BY_CHANCE, DIFFERS, Findings, type Knowledge, type ProvenResponse, TOO_SLOW } from './findings.js'
import type { Ending, Flight, FlightObserver } from './flight.js'
import { Sampling } from './sampling.js'
import type { SharedResponse } from './shared-response.js'
import { TOO_MANY_WAITERS, type Waiter, WaitList } from './waiter.js'
import { Witness } from './witness.js'

export interface VerificationContext extends Knowledge {
  /** Starts a fetch for this waiter alone, with these validators. */
  fetchAlone(waiter: Waiter, validators: string | undefined, witness: Witness): void
  sendBack(waiter: Waiter, outcome: FetchOutcome): void
}

const MAX_WITNESSES = 4
/** How long after both heads the bodies may take to give enough for a comparison. */
const SAMPLING_TIME = 5000
const UNPROVEN: FetchOutcome = { name: 'unverified', cause: 'unproven' }

export class Verification implements FlightObserver {
  readonly #context: VerificationContext
  readonly #flight: Flight
  readonly #findings: Findings
  /** Those who have yet to be heard. */
  #witnesses: readonly Witness[] = []
  #called = 0
  #failed = 0
  /** The traits that are proven or that a witness is about to test. Null stands for no agreement and no witness. */
  #covered: ReadonlySet<string> | null | undefined
  /** Followers that may have the response once it is vouched for. */
  #waiting: WaitList | undefined
  #response: ProvenResponse | undefined
  #heir: Waiter | undefined
  #sampling: Sampling | undefined
  #release: (() => void) | undefined
  #hasOutgrown = false
  #wasWritten = false
  /** Set once no follower that still waits can be vouched for here. */
  #ending: FetchOutcome | undefined
  #isStepDue = false

  constructor(context: VerificationContext, flight: Flight, vary: readonly string[]) {
    this.#context = context
    this.#flight = flight
    this.#findings = new Findings(context, flight, vary)
  }

  get isDiffering(): boolean {
    return this.#findings.differing !== undefined
  }

  /** For a request that is about to join. Tells whether it has been given a fetch of its own instead. */
  divert(waiter: Waiter): boolean {
    const flight = this.#flight
    if (this.#canInherit(waiter)) {
      this.#heir = waiter
      return false
    }
    if (this.isDiffering) this.#sendStraight(waiter)
    else return flight.phase === 'waiting' && !waiter.isTooLateFor(flight.beganAfter) && this.#tryToCall(waiter)
    return true
  }

  /** For a follower that lacks only a proof. */
  add(waiter: Waiter): void {
    if (this.isDiffering) this.#sendStraight(waiter)
    else if (!this.#tryToCall(waiter)) this.#keep(waiter)
  }

  wants({ beganAfter }: Flight): boolean {
    return Boolean(this.#waiting?.size) || (this.#witnesses.length > 0 && beganAfter < Number.POSITIVE_INFINITY)
  }

  wantsBody(): boolean {
    return this.#release !== undefined
  }

  /** A response with another status ends the key's agreement, whoever asked for it. */
  canMiss(): boolean {
    return this.#called === 0 && !this.#waiting && !this.#findings.mayHaveAgreement
  }

  afterChoice({ waiting, isRemote }: Flight): void {
    this.#covered = undefined
    if (isRemote || waiting.size > 1) this.#stepSoon()
  }

  afterHead(_flight: Flight, response: SharedResponse): void {
    const { decision, proof } = response
    // This may be a retry's head, for which all who waited for the first are screened again.
    this.#endSampling()
    this.#giveWaitersBack()
    this.#covered = undefined
    this.#response = proof && (response as ProvenResponse)
    if (proof && this.#heir?.isSettled === false) {
      const { request } = this.#heir.read
      if (proof.differencesFrom(request).length === 0 && this.#flight.leader?.isSettled)
        proof.heir = new WeakRef(request)
    }
    this.#heir = undefined
    this.#findings.onHead(response)
    if (this.#witnesses.length === 0) return
    if (proof) this.#beginSampling()
    else this.#dismissAll(decision.unshared === undefined)
    this.#stepSoon()
  }

  afterData(_flight: Flight, chunk: Buffer): void {
    if (!this.#sampling || this.#sampling.sample) return
    this.#sampling.add(chunk)
    if (this.#sampling.sample) this.#stepSoon()
  }

  /** Keeping the start any longer would hold the leader up. Those who wait take the next flight, once there is proof. */
  afterOutgrowing(): void {
    this.#hasOutgrown = true
    const release = this.#release
    this.#release = undefined
    release?.()
  }

  afterOutdating(): void {
    this.#wasWritten ||= !this.#hasOutgrown && !this.#ending
  }

  afterEnd({ read, isCurrent, isRemote }: Flight, ending: Ending): void {
    if (ending.name === 'complete') {
      this.#sampling?.finish(true)
      const isLone = this.#called === 0 && !isRemote
      if (read.route.holds && isCurrent && isLone && this.#response) void this.#findings.compareWithHeld(this.#response)
    } else {
      // They share a failure as they would without `verify`.
      if (ending.name !== 'unneeded') this.#giveWaitersBack()
      this.#dismissAll(ending.name === 'failed')
      this.#ending ??= BY_CHANCE
      this.#response = undefined
    }
    if (this.#sampling || this.#waiting) this.#stepSoon()
  }

  readonly #stepSoon = (): void => {
    if (!this.#isStepDue) queueMicrotask(() => this.#step())
    this.#isStepDue = true
  }

  #step(): void {
    this.#isStepDue = false
    const flight = this.#flight
    for (const witness of this.#witnesses) this.#hear(witness)
    if (flight.phase === 'waiting')
      for (const waiter of flight.waiting.all())
        if (waiter !== flight.leader && waiter !== this.#heir) this.#tryToCall(waiter)
    if (this.#waiting?.size) this.#serve(this.#waiting)
    if (this.#witnesses.length > 0 || this.#waiting?.size) return
    this.#endSampling()
    flight.endIfUnwanted()
  }

  #serve(waiting: WaitList): void {
    const response = this.#response
    if (response && !this.#ending) {
      const vouched = waiting.take(({ read }) => response.proof.vouchesFor(read.request))
      if (this.#hasOutgrown) for (const waiter of vouched) this.#context.sendBack(waiter, UNPROVEN)
      else if (vouched.length > 0) this.#flight.readmit(vouched, response)
      for (const waiter of waiting.all()) this.#tryToCall(waiter)
      const mayCallLater = !this.#sampling?.sample && this.#called < MAX_WITNESSES && !this.#wasWritten
      if (waiting.size === 0 || this.#witnesses.length > 0 || mayCallLater) return
    }
    this.#ending ??= this.#failed > 0 ? BY_CHANCE : UNPROVEN
    // Or they would join it again.
    if (this.#flight.isOpen) this.#flight.forget()
    for (const waiter of waiting.take()) this.#context.sendBack(waiter, this.#ending)
  }

  /** Under `linger`, a client that tries again would otherwise be a witness, and never get the fetch that it began. */
  #canInherit({ read }: Waiter): boolean {
    const { leader, phase } = this.#flight
    const isVacant = phase === 'waiting' && leader?.isSettled === true && this.#heir?.isSettled !== false
    return read.route.settings.linger !== undefined && isVacant && this.#differencesOf(read).length === 0
  }

  /** Makes it a witness, if its response could show something new. */
  #tryToCall(waiter: Waiter): boolean {
    const flight = this.#flight
    const isChosen = flight.beganAfter < Number.POSITIVE_INFINITY
    // Where one has failed, the origin gets no other until the leader is out of the way.
    const isEarly = this.#failed > 0 && !this.#sampling?.sample
    const isNeeded = this.#response !== undefined || flight.read.route.verifies(waiter.read.request)
    if (!isNeeded || this.#called >= MAX_WITNESSES || this.#ending || this.#wasWritten || !isChosen || isEarly)
      return false
    if (this.#covered === undefined) this.#covered = this.#coverage()
    if (this.#covered && this.#differencesOf(waiter.read, this.#covered).length === 0) return false
    waiter.isWitness = true
    this.#call(waiter)
    return true
  }

  #coverage(): ReadonlySet<string> | null {
    const agreement = this.#response ? this.#response.proof.agreement : this.#findings.agreement
    if (this.#witnesses.length === 0) return agreement?.proven ?? null
    return new Set([
      ...(agreement?.proven ?? []),
      ...this.#witnesses.flatMap((witness) => this.#differencesOf(witness)),
    ])
  }

  /** Another process's leader is known only once its response is here. */
  #differencesOf({ request }: Pick<Witness, 'request'>, except = NO_TRAITS): string[] {
    if (this.#response) return this.#response.proof.differencesFrom(request, except)
    const { isRemote, read } = this.#flight
    return isRemote ? [] : differencesBetween(read.request.head.traits, request.head.traits, except)
  }

  #call(waiter: Waiter): void {
    const witness: Witness = new Witness(waiter.read.request, this.#stepSoon, (turnedAway) =>
      this.#takeBack(witness, turnedAway),
    )
    this.#called++
    this.#witnesses = [...this.#witnesses, witness]
    this.#covered = undefined
    this.#beginSampling()
    this.#context.fetchAlone(waiter, this.#flight.validators, witness)
  }

  #takeBack(witness: Witness, waiter: Waiter): void {
    this.#conclude(witness, 'failed')
    waiter.isWitness = false
    if (this.#flight.phase === 'waiting') waiter.moveTo(this.#flight.waiting)
    else if (this.#sampling && !this.#ending) this.#keep(waiter)
    else this.#context.sendBack(waiter, BY_CHANCE)
  }

  #keep(waiter: Waiter): void {
    this.#waiting ??= new WaitList(this.#stepSoon)
    if (this.#waiting.size >= waiter.read.route.settings.maxWaiters)
      return waiter.turnAway('rejected', TOO_MANY_WAITERS)
    this.#beginSampling()
    waiter.moveTo(this.#waiting)
    if (this.#witnesses.length === 0) this.#stepSoon()
  }

  /** A few are still compared, to see the key recover. The last place is for one that could clear a suspect. */
  #sendStraight(waiter: Waiter): void {
    const { suspects = NO_NAMES, restsUntil = 0, isSlow } = this.#findings.differing ?? {}
    const mayClear = (traits: string[]): boolean => suspects.some((name) => !traits.includes(name))
    const canCompare = this.#flight.phase === 'waiting' || this.#response !== undefined
    const hasRoom = canCompare && this.#called < MAX_WITNESSES && performance.now() >= restsUntil
    if (!hasRoom || (this.#called === MAX_WITNESSES - 1 && !mayClear(this.#differencesOf(waiter.read))))
      return this.#context.sendBack(waiter, isSlow ? TOO_SLOW : DIFFERS)
    waiter.noteSentBack({ reason: isSlow ? 'unverified' : 'differs', names: NO_NAMES })
    this.#call(waiter)
  }

  #hear(witness: Witness): void {
    const [response, own, theirs] = [this.#response, this.#sampling, witness.sampling]
    if (witness.isBeingCompared) return
    if (witness.hasFailed) return this.#conclude(witness, 'failed')
    if (!response || !own) return
    if (!theirs) {
      // A fetch that hangs must not keep the followers for all of `timeout`.
      const patience = Math.max(SAMPLING_TIME, 2 * (performance.now() - this.#flight.startedAt))
      if (own.sample) witness.timer ??= setTimeout(() => this.#conclude(witness, 'failed'), patience)
      return
    }
    const { vary, variant } = response.decision
    const inHeads = differenceInHeads(response.head, theirs.response.head)
    if (variantOf(vary, witness.request) !== variant) this.#dismiss(witness)
    else if (inHeads) this.#conclude(witness, inHeads)
    else if (isNarrower(theirs.response.decision, response.decision)) this.#conclude(witness, { part: 'headers' })
    else if (own.sample && theirs.sample) {
      witness.isBeingCompared = true
      clearTimeout(witness.timer)
      const compared = own.compareWith(theirs)
      void compared.then((result) => this.#conclude(witness, this.#response === response ? result : 'failed'))
    } else witness.timer ??= setTimeout(() => this.#onTooSlow(witness), SAMPLING_TIME)
  }

  /** One slow body beside a quick one is bad luck. */
  #onTooSlow(witness: Witness): void {
    if (!this.#sampling?.sample) this.#ending ??= witness.sampling?.sample ? UNPROVEN : this.#findings.tooSlow()
    this.#conclude(witness, 'failed')
  }

  #conclude(witness: Witness, result: Comparison | 'failed'): void {
    if (!this.#witnesses.includes(witness)) return
    const response = this.#response
    const [traits, theirs] = [this.#differencesOf(witness), witness.sampling]
    this.#dismiss(witness)
    if (result === 'failed') this.#failed++
    // A write between the two fetches explains any difference.
    if (!response || result === 'failed' || result === 'unknown' || (result !== 'agreed' && this.#wasWritten))
      return this.#flight.read.route.stats.verifications.add('inconclusive')
    if (result === 'agreed') return this.#end(this.#findings.agree(response, traits))

    const waiting = this.#waiting?.all() ?? []
    const earlier = waiting.map(({ disagreedAt }) => disagreedAt)
    const statuses = [response.head.status, theirs?.response.head.status]
    const bytes = theirs?.size ?? 0
    this.#end(this.#findings.disagree({ difference: result, traits, statuses, earlier, bytes }))
    const now = performance.now()
    for (const waiter of waiting) waiter.disagreedAt = Math.min(waiter.disagreedAt, now)
  }

  /** The response goes to no more followers, whatever other flights come to agree on. */
  #end(ending: FetchOutcome | undefined): void {
    if (!ending) return
    this.#ending = ending
    if (this.#response) this.#response.proof.agreement = undefined
    if (this.#flight.phase !== 'ended') this.#flight.forget()
  }

  #dismiss(witness: Witness): void {
    witness.dismiss()
    this.#witnesses = this.#witnesses.filter((other) => other !== witness)
    this.#covered = undefined
    this.#stepSoon()
  }

  #dismissAll(counts: boolean): void {
    if (counts && this.#witnesses.length > 0)
      this.#flight.read.route.stats.verifications.add('inconclusive', this.#witnesses.length)
    for (const witness of this.#witnesses) this.#dismiss(witness)
  }

  #giveWaitersBack(): void {
    for (const waiter of this.#waiting?.all() ?? []) waiter.moveTo(this.#flight.waiting)
  }

  #beginSampling(): void {
    const response = this.#response
    if (!response || this.#sampling) return
    this.#sampling = new Sampling(response, response.proof, this.#flight.read.route)
    this.#release = this.#flight.keep(response)
  }

  #endSampling(): void {
    const release = this.#release
    this.#sampling?.release()
    this.#sampling = this.#release = undefined
    release?.()
  }
}
