// Prometheus's HTTP API (prometheus.io/docs/prometheus/latest/querying/api), which Thanos, Mimir and Loki also speak.

import { digest } from '../http/digest.js'
import { member } from './json.js'
import { ANSWER, mediaTypeOf, OTHER, type Protocol } from './protocol.js'

const PATH = /\/api\/v1\/(query|query_range|series|labels)$/
/** Another API may create a label at such a path, but not with these parameters. */
const PARAMETERS = new Set([
  ...['query', 'time', 'start', 'end', 'step', 'match[]', 'limit', 'timeout', 'stats', 'lookback_delta'],
  // Thanos's, and then Loki's.
  ...['dedup', 'partial_response', 'max_source_resolution', 'replicaLabels[]', 'storeMatch[]', 'engine', 'analyze'],
  ...['direction', 'interval', 'since', 'match'],
])

export const prometheus: Protocol = {
  name: 'prometheus',
  depth: 2,

  isCandidate: (request) => PATH.test(request.path) && mediaTypeOf(request) === 'application/x-www-form-urlencoded',

  read(_request, body) {
    const names = [...new URLSearchParams(body.toString().replaceAll(';', '&')).keys()]
    return names.every((name) => PARAMETERS.has(name)) ? { key: digest(body) } : 'write'
  },

  judge(body, _head, { path }) {
    const data = member(body, 'data')
    const hasData = /query(_range)?$/.test(path) ? member(data, 'resultType') : data?.items
    return member(body, 'status')?.value === 'success' && hasData ? ANSWER : OTHER
  },
}
