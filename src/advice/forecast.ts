// Replays the sampled fetches of each key under settings that it does not have, and adds up what those would have saved.
import { LRUCache } from 'lru-cache'
import { differencesBetween } from '../key/traits.js'
import { FACT_LIFETIME } from '../sharing/key-memory.js'
import { isBeyondLifetime } from '../sharing/proof.js'
import { type Cause, effortFor, kindOf } from './causes.js'
import { compareAnswers, type SampledFetch } from './sampled-fetch.js'

/** `join` keeps nothing. A number is a `hold` in seconds, with whatever `shareDespite` it needs. All are under `verify`. */
export const PLANS = ['join', 'cache', 1, 2, 5, 10] as const
export type Plan = (typeof PLANS)[number]

export interface Saving {
  fetches: number
  bytes: number
  /** Samples that a kept response would have answered, and whose own answer is known. Some got another one. */
  compared: number
  outOfDate: number
  /** Those that got the same answer, and one that tells something. */
  telling: number
  /** Those that got another after a write from their own address, which a held response would have hidden. */
  missedWrites: number
  /** The largest response that was saved, and what else had to be lifted for it. */
  size: number
  needs: Cause[]
}

/** For each plan, first with the live lines alone, and then with a yes to the other questions too. */
export type Savings = [Record<Plan, Saving>, Record<Plan, Saving>]

type Replayed = Omit<SampledFetch, 'parts'> & { exactKey: string }

/** What the proxy would know of one key under one plan. */
interface Known {
  last?: Replayed
  agreement?: { answer: SampledFetch['answer']; until: number; proven: Set<string> } | undefined
}

const MAX_KEYS = 5000
const MAX_NEEDS = 8
const NO_SAVING = { fetches: 0, bytes: 0, compared: 0, outOfDate: 0, telling: 0, missedWrites: 0, size: 0, needs: [] }
const SUMS = ['fetches', 'bytes', 'compared', 'outOfDate', 'telling', 'missedWrites'] as const

export function noSavings(): Savings {
  const byPlan = (): object => Object.fromEntries(PLANS.map((plan) => [plan, { ...NO_SAVING }]))
  return [byPlan(), byPlan()] as Savings
}

export function addSaving(sum: Saving, more: Saving): void {
  for (const name of SUMS) sum[name] += more[name]
  sum.size = Math.max(sum.size, more.size)
  if (more.needs.length > 0) sum.needs = [...new Set([...sum.needs, ...more.needs])].slice(0, MAX_NEEDS)
}

export class Forecast {
  readonly #byKey = new LRUCache<string, Known[]>({ maxSize: MAX_KEYS, sizeCalculation: () => 1 })

  /** A key's samples must come in order. `verify` would keep requests apart by a part of which `splits` holds. */
  add({ parts, ...rest }: SampledFetch, savings: Savings, splits: (part: Cause) => boolean): void {
    parts.sort()
    const keyOf = (most: number): string => parts.filter(([part]) => effortFor([part]) > most || splits(part)).join()
    const sample = { ...rest, exactKey: keyOf(-1) }
    const liftedParts = parts.map(([part]) => part).filter((part) => effortFor([part]) === 0)
    for (const [effort, byPlan] of savings.entries()) {
      const key = `${effort} ${sample.route} ${sample.question} ${keyOf(effort)}`
      const all: Known[] = this.#byKey.get(key) ?? PLANS.map(() => ({}))
      this.#byKey.set(key, all)
      for (const [i, plan] of PLANS.entries()) {
        const saving = replay(all[i] as Known, sample, plan, effort)
        const needs = all[i]?.last?.exactKey === sample.exactKey ? sample.causes : [...sample.causes, ...liftedParts]
        if (saving) addSaving(byPlan[plan], { ...saving, needs })
      }
    }
  }
}

/** Gives what the plan would have saved of this sample's fetches. `effort` is the most that a cause may take to lift. */
function replay(known: Known, sample: Replayed, plan: Plan, effort: number): Omit<Saving, 'needs'> | undefined {
  const { last, agreement } = known
  const { startedAt, answer, share, size } = sample
  const lifetimeOf = ({ keeps }: Replayed): number =>
    plan === 'join' ? 0 : plan === 'cache' ? keeps.cache : keeps.hold ? 1000 * plan : 0
  // `auto` lets a marked response go to its leader's network, and does not keep it.
  const isShared = (one: Replayed): boolean =>
    one.isAnswer &&
    one.causes.every((each) =>
      kindOf(each) === 'marks'
        ? typeof plan === 'number' || effort > 0 || one.network === sample.network
        : effortFor([each]) <= effort,
    )
  const use = last && startedAt < last.endedAt ? 'flight' : plan === 'cache' ? 'vouched' : 'held'
  const isInReach =
    last && isShared(last) && startedAt < last.endedAt + lifetimeOf(last) && sample.earliest[use] < last.startedAt
  const isProven = (one: Replayed, traits: readonly string[]): boolean =>
    !one.needsProof ||
    (plan === 'cache' && lifetimeOf(one) > 0 && !traits.some(isBeyondLifetime)) ||
    (startedAt < (known.agreement?.until ?? 0) && traits.every((name) => known.agreement?.proven.has(name)))
  const traits = isInReach ? differencesBetween(new Map(last.traits), new Map(sample.traits)) : []
  const verdict = isInReach ? compareAnswers(last.answer, answer) : undefined
  const isSaved = isInReach && isProven(last, traits)

  if (!isSaved) {
    if (agreement && compareAnswers(agreement.answer, answer) === 'different') known.agreement = undefined
    if (isInReach && sample.isAnswer && verdict !== 'different' && verdict !== 'unlike') {
      if (startedAt >= (known.agreement?.until ?? 0))
        known.agreement = { answer, until: sample.endedAt + FACT_LIFETIME, proven: new Set() }
      for (const name of traits) known.agreement?.proven.add(name)
    }
    // Those who are too late for a flight take the next one together, which starts as that one ends.
    const delay = last && use === 'flight' && !isInReach && isShared(last) ? last.endedAt - startedAt : 0
    known.last = delay > 0 ? { ...sample, startedAt: startedAt + delay, endedAt: sample.endedAt + delay } : sample
  }
  // The fetches that it stands for came at random, and each flight would have taken those that came while it lasted.
  const overlap = (share.more * (sample.endedAt - startedAt)) / Math.max(1, share.span)
  const shareOfMore =
    !isShared(sample) || !isProven(sample, []) ? 0 : lifetimeOf(sample) > 0 ? 1 : overlap / (1 + overlap)
  const fetches = share.weight * (Number(isSaved === true) + share.more * shareOfMore)
  if (fetches === 0) return undefined
  const isHit = isSaved && use !== 'flight'
  return {
    fetches,
    bytes: fetches * size,
    size,
    compared: Number(isHit && verdict !== undefined && verdict !== 'unlike'),
    outOfDate: Number(isHit && verdict === 'different'),
    telling: Number(isHit && verdict === 'identical' && answer?.speaksForHold === true),
    missedWrites: Number(isHit && verdict === 'different' && sample.earliest.flight >= last.startedAt),
  }
}
