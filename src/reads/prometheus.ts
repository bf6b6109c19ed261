// Prometheus's HTTP API (prometheus.io/docs/prometheus/latest/querying/api), which Thanos, Mimir and Loki also speak.

import { digestInSteps } from '../http/steps.js'
import { END, scalarOf, valuesIn } from './json.js'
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

  isCandidate: (request) => PATH.test(request.path) && mediaTypeOf(request) === 'application/x-www-form-urlencoded',

  *read(_request, body) {
    // Some servers also end a parameter at a semicolon.
    for (const [parameter] of body.toString('latin1').matchAll(/[^&;]+/g)) {
      const [name = ''] = new URLSearchParams(parameter.slice(0, 128)).keys()
      if (!PARAMETERS.has(name)) return 'write'
      yield
    }
    return { key: yield* digestInSteps(body) }
  },

  *judge(body, { path }) {
    const isQuery = /query(_range)?$/.test(path)
    let [isSuccess, hasData] = [false, false]
    for (const value of valuesIn(body, isQuery ? 2 : 1)) {
      yield
      if (value.path === END && isSuccess && hasData) return ANSWER
      if (value.path === '.status') isSuccess = scalarOf(body, value) === 'success'
      hasData ||= isQuery ? value.path === '.data.resultType' : value.path === '.data' && value.kind === 'array'
    }
    return OTHER
  },
}
