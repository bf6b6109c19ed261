// Compares samples in pairs, and keeps what they show. It runs once for all workers, so it sees pairs across them.
//
// Invariant: that two requests got different answers is never forgotten. When there is no room for it as it is, it is
// kept in a form that forbids more.
import { isBypass, isPartOfCredentials, kindOf, type Obstacle, obstacle, remedyFor } from './obstacles.js'
import type { Answer, Sample } from './sample.js'

export interface Tally {
  /** An estimate of the fetches that this obstacle had a part in causing. */
  fetches: number
  /** Pairs of overlapping requests that it kept apart, by how their responses compared. */
  identical: number
  different: number
  /** For a cookie: it held something like a secret, and the origin was never seen to answer the same without it. */
  mayBeNeeded: boolean | undefined
}

export class PathEvidence {
  route: string
  /** Absent for the record of paths that have been evicted. */
  readonly path: string | undefined
  readonly tallies = new Map<Obstacle, Tally>()
  /** Each set is all that kept two overlapping requests with different answers apart, so it must never be lifted whole. */
  conflicts: Obstacle[][] = []
  /** The same, for requests that did not overlap. The data may simply have changed in between. */
  doubts: Obstacle[][] = []
  /** Its answers have been seen to change with time. */
  isLive = false
  isRpc = false
  /** There were too many conflicts to keep, so nothing may be lifted. */
  isSaturated = false
  recent: Compared[] = []

  constructor(route: string, path: string | undefined) {
    this.route = route
    this.path = path
  }

  tallyOf(of: Obstacle): Tally {
    const tally = this.tallies.get(of) ?? { fetches: 0, identical: 0, different: 0, mayBeNeeded: undefined }
    if (this.tallies.size < MAX_TALLIES) this.tallies.set(of, tally)
    return tally
  }

  /** A set forbids all that contain it, so only the smallest are kept. */
  note(list: 'conflicts' | 'doubts', apart: Obstacle[]): void {
    const contains = (outer: Obstacle[], inner: Obstacle[]): boolean => inner.every((each) => outer.includes(each))
    if (apart.length === 0 || this[list].some((known) => contains(apart, known))) return
    this[list] = this[list].filter((known) => !contains(known, apart))
    if (this[list].length < MAX_SETS || (apart.length === 1 && this[list].length < 4 * MAX_SETS)) this[list].push(apart)
    else if (apart.length > 1) for (const each of apart) this.note(list, [each])
    else this.isSaturated = true
  }
}

interface Compared extends Sample {
  /** The parts in which an overlapping request with the same answer differed from this one. */
  agreedAcross: Set<Obstacle>
}

const MAX_PATHS = 500
const MAX_TALLIES = 64
const MAX_SETS = 32
const MAX_RECENT_A_PATH = 64
const MAX_RECENT = 2000
const RECENT_TIME = 60_000

export class Evidence {
  /** The least recently sampled comes first. */
  readonly #paths = new Map<string, PathEvidence>()
  readonly #evicted = new Map<string, PathEvidence>()
  #recent: Array<{ sample: Compared; at: PathEvidence }> = []

  /** The paths of this route, and the record of those that are no longer known. */
  about(route: string): PathEvidence[] {
    return [...this.#paths.values(), ...this.#evicted.values()].filter((evidence) => evidence.route === route)
  }

  add(samples: readonly Sample[]): void {
    for (const sample of samples.toSorted((a, b) => a.startedAt - b.startedAt)) {
      const at = this.#evidenceFor(sample)
      at.isRpc ||= sample.isRpc
      if (sample.question === '') continue
      const compared = { ...sample, agreedAcross: new Set<Obstacle>() }
      compareWithRecent(compared, at)
      at.recent = [...at.recent.slice(1 - MAX_RECENT_A_PATH), compared]
      this.#recent.push({ sample: compared, at })
    }
    const oldest = performance.timeOrigin + performance.now() - RECENT_TIME
    this.#recent = this.#recent.filter(({ sample, at }, i, all) => {
      const stays = sample.endedAt > oldest && all.length - i <= MAX_RECENT
      if (!stays) at.recent = at.recent.filter((other) => other !== sample)
      return stays
    })
  }

  /** Under new settings old costs mean nothing, but that responses differed stays true. */
  resetCosts(): void {
    this.#recent = []
    for (const evidence of this.#paths.values()) {
      evidence.tallies.clear()
      evidence.recent = []
    }
  }

  #evidenceFor({ pathId, route, path }: Sample): PathEvidence {
    const evidence = this.#paths.get(pathId) ?? new PathEvidence(route, path)
    // A reload may have given the path a route of its own.
    evidence.route = route
    this.#paths.delete(pathId)
    if (this.#paths.size >= MAX_PATHS) this.#evictOne()
    this.#paths.set(pathId, evidence)
    return evidence
  }

  /** Paths that showed nothing go first. */
  #evictOne(): void {
    let [oldest] = this.#paths
    for (const entry of this.#paths) {
      if (entry[1].tallies.size > 0 || entry[1].conflicts.length > 0 || entry[1].isRpc) continue
      oldest = entry
      break
    }
    const [id, { route, conflicts, doubts, isLive, isSaturated }] = oldest as [string, PathEvidence]
    this.#paths.delete(id)
    const record = this.#evicted.get(route) ?? new PathEvidence(route, undefined)
    this.#evicted.set(route, record)
    record.isLive = true
    record.isSaturated ||= isSaturated
    for (const apart of conflicts) record.note('conflicts', apart)
    for (const apart of doubts) record.note(isLive ? 'doubts' : 'conflicts', apart)
  }
}

function compareWithRecent(sample: Compared, at: PathEvidence): void {
  let nearest: { blamed: Obstacle[]; distance: number } | undefined
  const earlier: Array<{ other: Compared; parts: Obstacle[] }> = []
  for (const other of at.recent) {
    if (other.question !== sample.question) continue
    const parts = partsThatDiffer(sample, other)
    const verdict = compare(sample.answer, other.answer)
    const overlaps = sample.startedAt < other.endedAt && other.startedAt < sample.endedAt
    // If only one of the two responses was private, the other could have been shared.
    const apart = [...parts, ...sample.obstacles.filter((each) => other.obstacles.includes(each))]
    // Either could have led, so one public response is enough for `sharePublic` to mix them up.
    for (const way of verdict === 'different' ? [apart, sample.isPublic || other.isPublic ? asPublic(apart) : []] : [])
      if (way.every(remedyFor)) at.note(overlaps ? 'conflicts' : 'doubts', way)
    if (!overlaps) {
      if (verdict === 'different') earlier.push({ other, parts })
      continue
    }
    // Where something can never be lifted, lifting the rest would gain nothing.
    const needsPublic =
      sample.isPublic && other.isPublic && apart.some((each) => isPartOfCredentials(each) && !remedyFor(each))
    const all = [...new Set([...(needsPublic ? asPublic(apart) : apart), ...sample.obstacles, ...other.obstacles])]
    const fixed = all.filter((each) => !remedyFor(each))
    const blamed = fixed.length > 0 ? fixed : all
    if (verdict) for (const each of blamed) at.tallyOf(each)[verdict]++
    if (verdict === 'identical') noteAgreement(sample, other, parts, at)
    const distance = all.length + 1000 * fixed.length + (verdict === 'different' ? 100 : 0)
    if (!nearest || distance < nearest.distance)
      nearest = { blamed: verdict === 'different' ? likeliest(blamed) : blamed, distance }
  }
  for (const each of nearest?.blamed ?? []) at.tallyOf(each).fetches += sample.weight
  // It was time, and not the request, if at each time the answer held across the parts that differ.
  at.isLive ||= earlier.some(({ other, parts }) =>
    parts.every(
      (part) => kindOf(part) === 'analytics' || (sample.agreedAcross.has(part) && other.agreedAcross.has(part)),
    ),
  )
}

/** The same obstacles, with all the credentials as the one that `sharePublic` lifts. */
function asPublic(apart: Obstacle[]): Obstacle[] {
  return [...new Set(apart.map((each) => (isPartOfCredentials(each) ? obstacle('public') : each)))]
}

function noteAgreement(a: Compared, b: Compared, parts: readonly Obstacle[], at: PathEvidence): void {
  for (const part of parts) {
    a.agreedAcross.add(part)
    b.agreedAcross.add(part)
    const tally = kindOf(part) === 'cookie' ? at.tallies.get(part) : undefined
    if (tally && !(a.parts[part] && b.parts[part])) tally.mayBeNeeded = false
    else if (tally && a.opaque.includes(part)) tally.mayBeNeeded ??= true
  }
}

/** Requests for different things often differ in their analytics cookies too, but not because of them. */
function likeliest(blamed: Obstacle[]): Obstacle[] {
  const rest = blamed.filter((each) => kindOf(each) !== 'analytics')
  return rest.some((each) => !isBypass(each)) ? rest : blamed
}

function partsThatDiffer(a: Sample, b: Sample): Obstacle[] {
  const differing = (Object.keys(a.parts) as Obstacle[]).filter((part) => a.parts[part] !== b.parts[part])
  for (const part of Object.keys(b.parts) as Obstacle[]) if (a.parts[part] === undefined) differing.push(part)
  const common = ({ order }: Sample): string => order.filter((part) => !differing.includes(part)).join()
  return a.order.length > 1 && common(a) !== common(b) ? [...differing, obstacle('order')] : differing
}

function compare(a: Answer | undefined, b: Answer | undefined): 'identical' | 'different' | undefined {
  if (!a || !b) return undefined
  const [first, second] = a.fingerprint && b.fingerprint ? [a.fingerprint, b.fingerprint] : [a.tag, b.tag]
  if (!first || !second) return undefined
  if (first !== second) return 'different'
  return a.isTelling && b.isTelling ? 'identical' : undefined
}
