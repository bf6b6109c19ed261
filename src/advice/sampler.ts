// Watches flights for fetches that might have been saved, and gathers the evidence on which advice rests.
// It keeps names, paths and counts. Values and bodies are compared and let go.
import { createHash } from 'node:crypto'
import type { Flight } from '../flight/flight.js'
import type { SharedResponse } from '../flight/shared-response.js'
import { detach } from '../policy/digest.js'
import { showPath } from '../policy/path.js'
import type { Reason, Unshared } from '../policy/sharing.js'
import { type Differences, differencesOf, MAX_NAMES, shown } from './differences.js'

export type Cause = ({ reason: 'key' } & Differences) | { reason: Reason; names: string[] }

export interface Finding {
  route: string
  cause: Cause
  /** The path of the first sample. */
  example: string
  /** An estimate: a fetch that is not sampled counts for the cause that was last seen on its route. */
  fetches: number
  /** Sampled pairs of responses. */
  identical: number
  different: number
}

interface Comparison {
  finding: Finding
  /** The fingerprint of whichever flight ended first; null if it left none. */
  first?: string | null
}

const MAX_FINDINGS = 500
const MAX_WATCHED = 200
const NEIGHBOURS = 8
/** The budget, in samples: how many may come at once, and how long each takes to earn back. */
const BURST = 40
const SAMPLE_INTERVAL = 50
const BYTES_A_SAMPLE = 64 * 1024

export function idOf({ route, cause }: Pick<Finding, 'route' | 'cause'>): string {
  return JSON.stringify([route, cause])
}

export class Sampler {
  readonly #findings = new Map<string, Finding>()
  /** By route, and by route and reason. */
  readonly #latest = new Map<string, Finding | undefined>()
  readonly #watched = new Map<Flight, Comparison[]>()
  /** The time by which all samples taken so far are paid for. */
  #paidAt = 0

  get findings(): Finding[] {
    return [...this.#findings.values()]
  }

  /** Under new settings old costs mean nothing, but that responses differed stays true. */
  reset(): void {
    this.#latest.clear()
    for (const [id, finding] of this.#findings) {
      if (finding.different > 0) finding.fetches = 0
      else this.#findings.delete(id)
    }
  }

  onStart(
    flight: Flight,
    neighbours: ReadonlySet<Flight> | undefined,
    cause?: { flight: Flight; unshared: Unshared },
  ): void {
    if (!cause && !(neighbours && hasRival(flight, neighbours))) return
    const route = flight.read.route.settings.name
    const topic = cause ? `${route} ${cause.unshared.reason}` : route
    const now = flight.startedAt
    const isAffordable = this.#paidAt - now < BURST * SAMPLE_INTERVAL
    if (isAffordable || !this.#latest.has(topic)) {
      this.#paidAt = Math.max(this.#paidAt, now) + SAMPLE_INTERVAL
      const sample = cause
        ? { rival: cause.flight, cause: causeOf(cause.unshared) }
        : nearestRival(flight, neighbours ?? [])
      const finding = sample && this.#findingFor(route, sample.cause, flight)
      this.#latest.set(topic, finding)
      if (finding) this.#watch(finding, flight, sample.rival)
    }
    const finding = this.#latest.get(topic)
    if (finding) finding.fetches++
  }

  onEnd(flight: Flight, buffered: SharedResponse | undefined): void {
    const comparisons = this.#watched.size > 0 ? this.#watched.get(flight) : undefined
    if (!comparisons) return
    this.#watched.delete(flight)
    const isAffordable = this.#paidAt - performance.now() < 2 * BURST * SAMPLE_INTERVAL
    const print = buffered && isAffordable ? fingerprintOf(buffered) : null
    if (buffered && print) this.#paidAt += (buffered.body.size / BYTES_A_SAMPLE) * SAMPLE_INTERVAL
    for (const comparison of comparisons) {
      if (comparison.first === undefined) comparison.first = print
      else if (!buffered || !print || !comparison.first) continue
      else if (print !== comparison.first) comparison.finding.different++
      // Two errors, or two empty bodies, are alike whatever was asked.
      else if (buffered.head.status < 300 && buffered.body.size > 0) comparison.finding.identical++
    }
  }

  #watch(finding: Finding, flight: Flight, rival: Flight): void {
    if (this.#watched.size >= MAX_WATCHED || rival.phase === 'ended' || rival.phase === 'streaming') return
    const comparison: Comparison = { finding }
    for (const each of [flight, rival]) {
      const comparisons = this.#watched.get(each) ?? []
      if (comparisons.length < BURST) this.#watched.set(each, [...comparisons, comparison])
    }
  }

  #findingFor(route: string, cause: Cause, flight: Flight): Finding | undefined {
    const id = idOf({ route, cause })
    const known = this.#findings.get(id)
    if (known) return known
    if (this.#findings.size >= MAX_FINDINGS) {
      // Evidence that responses differed is never evicted: advice would be unsafe without it.
      const [cheapest] = this.findings.filter(({ different }) => different === 0).sort((a, b) => a.fetches - b.fetches)
      if (!cheapest) return undefined
      this.#findings.delete(idOf(cheapest))
    }
    const finding = {
      route,
      cause,
      example: detach(showPath(flight.read.request.path)),
      fetches: 0,
      identical: 0,
      different: 0,
    }
    this.#findings.set(id, finding)
    return finding
  }
}

function causeOf({ reason, names }: Unshared): Cause {
  return { reason, names: shown(names.slice(0, MAX_NAMES)) }
}

function isRival({ read }: Flight, { read: other }: Flight): boolean {
  const { method, path } = read.request
  return (
    other.route === read.route &&
    other.request.method === method &&
    other.request.path === path &&
    other.key !== read.key
  )
}

function hasRival(flight: Flight, neighbours: Iterable<Flight>): boolean {
  let seen = 0
  for (const neighbour of neighbours) {
    if (isRival(flight, neighbour)) return true
    if (++seen === NEIGHBOURS) break
  }
  return false
}

/** The neighbour that the flight came closest to joining. */
function nearestRival(flight: Flight, neighbours: Iterable<Flight>): { rival: Flight; cause: Cause } | undefined {
  let nearest: { rival: Flight; cause: Cause; distance: number } | undefined
  let seen = 0
  for (const rival of neighbours) {
    const differences = isRival(flight, rival) ? differencesOf(flight.read, rival.read) : undefined
    if (differences) {
      const distance = differences.headers.length + differences.parameters.length + Number(differences.order)
      if (!nearest || distance <= nearest.distance)
        nearest = { rival, cause: { reason: 'key', ...differences }, distance }
    }
    if (++seen === NEIGHBOURS) break
  }
  return nearest
}

/** Null for a passing fault, which says nothing of the request. */
function fingerprintOf({ head, body }: SharedResponse): string | null {
  if (head.status >= 500 || head.status === 429) return null
  const hash = createHash('sha256')
  hash.update(JSON.stringify([head.status, head.fields.get('content-type'), head.fields.get('location')]))
  for (const chunk of body.chunks()) hash.update(chunk)
  return hash.digest('base64')
}
