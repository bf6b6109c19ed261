// The searches of Elasticsearch and OpenSearch (elastic.co/docs/api/doc/elasticsearch).

import { digest } from '../http/digest.js'
import { liberalSegments } from '../http/path.js'
import { type Json, meaningOf, member } from './json.js'
import { ANSWER, ERROR, mediaTypeOf, OTHER, type Protocol, parametersOf } from './protocol.js'

const PATH = /\/(_search|_msearch|_count|_mget)\/?$/
const TYPE = /^application\/(vnd\.(elastic|open)search\+)?(json|x-ndjson)$/
/** Under `ext`, OpenSearch stores a conversation's message or a query's id. An escape could hide either name. */
const STORES = ['"generative_qa_parameters"', '"ubi"', '\\u00']
/** By endpoint, a member that its answers have. */
const ANSWERS: Record<string, string> = { _search: '_shards', _msearch: 'responses', _count: 'count', _mget: 'docs' }

export const elasticsearch: Protocol = {
  name: 'elasticsearch',
  depth: 3,
  hasErrorsIn200: true,

  isCandidate: (request) => PATH.test(request.path) && (request.head.length === 0 || TYPE.test(mediaTypeOf(request))),

  read(request, body) {
    // `/logs/_doc/_search` stores a document whose id is `_search`.
    const isBelowAnotherApi = liberalSegments(request.path)
      .slice(0, -1)
      .some((segment) => /^(_(?!all$)|\.\.$)/.test(segment))
    if (isBelowAnotherApi || parametersOf(request).some((name) => /^(scroll|source|refresh)/.test(name))) return 'write'
    if (body.includes('"ext"') && STORES.some((sign) => body.includes(sign))) return 'write'
    if (body.length === 0 || request.path.includes('/_msearch')) return { key: digest(body) }
    const meaning = meaningOf(body)
    return meaning && !meaning.names.some((name) => /^scroll|\\/i.test(name)) ? { key: meaning.key } : 'write'
  },

  judge(body, _head, { path }) {
    const [, endpoint = ''] = PATH.exec(path) ?? []
    const found =
      member(body, ANSWERS[endpoint] as string) ?? (endpoint === '_search' ? member(body, 'hits') : undefined)
    const isPartial = (each: Json | undefined): boolean =>
      member(each, 'timed_out')?.value === true ||
      Boolean(member(each, 'error') ?? member(each, '_shards', 'failed')?.value)
    if (!found || member(body, '_scroll_id')) return OTHER
    return [body, ...(found.items ?? [])].some(isPartial) ? ERROR : ANSWER
  },
}
