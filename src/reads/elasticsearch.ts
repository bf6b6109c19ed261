// The searches of Elasticsearch and OpenSearch (elastic.co/docs/api/doc/elasticsearch).

import { liberalSegments } from '../http/path.js'
import { digestInSteps } from '../http/steps.js'
import { END, scalarOf, valuesIn } from './json.js'
import { meaningOf } from './meaning.js'
import { ANSWER, ERROR, mediaTypeOf, OTHER, type Protocol, parametersOf } from './protocol.js'

const PATH = /\/(_search|_msearch|_count|_mget)\/?$/
const TYPE = /^application\/(vnd\.(elastic|open)search\+)?(json|x-ndjson)$/
/** Under `ext`, OpenSearch stores a conversation's message or a query's id. An escape could hide either name. */
const STORES = ['"generative_qa_parameters"', '"ubi"', '\\u00']
/** By endpoint, the members of which its answers have one. */
const ANSWERS: Record<string, string[]> = {
  _search: ['._shards', '.hits'],
  _msearch: ['.responses'],
  _count: ['.count'],
  _mget: ['.docs'],
}
/** What shows that an answer, or one of several, is only a part. */
const FAULT = /^(\.(responses|docs)\[\])?\.(timed_out|error|_shards\.failed)$/

export const elasticsearch: Protocol = {
  name: 'elasticsearch',
  hasErrorsIn200: true,

  isCandidate: (request) => PATH.test(request.path) && (request.head.length === 0 || TYPE.test(mediaTypeOf(request))),

  *read(request, body) {
    // `/logs/_doc/_search` stores a document whose id is `_search`.
    const isBelowAnotherApi = liberalSegments(request.path)
      .slice(0, -1)
      .some((segment) => /^(_(?!all$)|\.\.$)/.test(segment))
    if (isBelowAnotherApi || parametersOf(request).some((name) => /^(scroll|source|refresh)/.test(name))) return 'write'
    if (body.includes('"ext"') && STORES.some((sign) => body.includes(sign))) return 'write'
    if (body.length === 0 || request.path.includes('/_msearch')) return { key: yield* digestInSteps(body) }
    const meaning = yield* meaningOf(body)
    return meaning && !meaning.names.some((name) => /^(scroll|\*$)/i.test(name)) ? { key: meaning.key } : 'write'
  },

  *judge(body, { path }) {
    const [, endpoint = ''] = PATH.exec(path) ?? []
    let [isAnswer, isPartial] = [false, false]
    for (const value of valuesIn(body, endpoint.startsWith('_m') ? 4 : 2)) {
      yield
      if (value.path === '._scroll_id') break
      if (value.path === END && isAnswer) return isPartial ? ERROR : ANSWER
      isAnswer ||= ANSWERS[endpoint]?.includes(value.path) === true
      isPartial ||= FAULT.test(value.path) && (value.name === 'error' || Boolean(scalarOf(body, value)))
    }
    return OTHER
  },
}
