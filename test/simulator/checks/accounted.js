import { endpointFaults } from './endpoints.js'

const GAUGES = ['flights_active', 'waiters', 'buffered_bytes', 'held_bytes', 'queued']

export function* accounted(history) {
  const { visits, fetches, atRest } = history
  if (atRest.timers > 0) yield { rule: 'a timer is left over' }
  for (const fetch of fetches) if (!fetch.how) yield { rule: 'a fetch is left open', fetch }
  for (const [process, { metrics, endpoints, flights }] of atRest.reports.entries()) {
    const sumOf = (name, label) =>
      metrics
        .find((metric) => metric.name === `singleflight_${name}`)
        .values.filter(({ labels }) => !label || Object.values(labels).includes(label))
        .reduce((sum, { value }) => sum + value, 0)
    if (flights > 0) yield { rule: 'a flight is left over' }
    for (const name of GAUGES) if (sumOf(name) !== 0) yield { rule: `${name} does not return to zero` }

    // Its counts have died with it.
    if (history.disturbances.some((each) => each.how === 'kill' && each.process === process)) continue
    const own = visits.filter((visit) => visit.process === process)
    const sent = fetches.filter((fetch) => fetch.process === process && !fetch.isLookup)
    const count = (list, test) => list.filter(test).length
    const isDuplicate = ({ answer }) => /collapsed(?!=)/.test(answer?.headers['cache-status'] ?? '')
    const isSaved = (visit) => (visit.isHit || isDuplicate(visit)) && visit.answer.status < 500
    const failures = count(own, ({ answer }) => answer?.status >= 500)
    const inRows = (name) => endpoints.reduce((sum, row) => sum + row[name], 0)
    const sums = {
      requests_total: [sumOf('requests_total'), own.length],
      'requests_total of held': [sumOf('requests_total', 'held'), count(own, ({ isHit }) => isHit)],
      duplicates_total: [sumOf('duplicates_total'), count(own, isDuplicate)],
      errors_total: [sumOf('errors_total'), failures],
      upstream_requests_total: [sumOf('upstream_requests_total'), sent.length],
      'upstream_requests_total of 5xx': [
        sumOf('upstream_requests_total', '5xx'),
        count(sent, ({ result }) => result?.status >= 500),
      ],
      throttled_total: [sumOf('throttled_total'), count(sent, ({ result }) => result?.status === 429)],
      revalidations_total: [sumOf('revalidations_total'), count(sent, ({ result }) => result?.renewal)],
      'requests in /endpoints': [inRows('requests'), own.length],
      'fetches in /endpoints': [inRows('fetches'), count(fetches, (each) => each.process === process && each.wasSent)],
      'saved in /endpoints': [inRows('saved'), count(own, (visit) => isSaved(visit) && visit.how !== 'cut')],
    }
    yield* endpointFaults(history, process, endpoints)
    for (const [name, [counted, happened]] of Object.entries(sums))
      if (counted !== happened)
        yield { rule: `${name} is wrong`, detail: `It says ${counted}, and there were ${happened}.` }
    for (const visit of own) {
      const isAnothers = visit.source && visit.source.visit !== visit
      if (visit.source && !visit.isHit && isAnothers !== isDuplicate(visit))
        yield { rule: 'Cache-Status is wrong about whose fetch it was', visit }
    }
  }
}
