// Requests whose answer may be long in coming, or pause, although nothing is wrong.
import type { Request } from '../key/request.js'

/** The parameters by which Consul, Kubernetes, etcd, CouchDB, Matrix, Telegram and Engine.IO ask to be kept waiting. */
const LONG_POLL = /[?&](wait|watch|feed=longpoll|transport=polling)\b/i
const TIMEOUT = /[?&]timeout\b/i
/** For Prometheus and Elasticsearch, `timeout` only limits how long a query may run. */
const QUERIES = /\/(api\/v1\/(query|query_range|series|labels)|_(search|msearch|count|mget))\/?\?/

/** A long poll that does not say so is learned from how late its answers come. */
export function asksToWait({ target, head: { toUpstream: fields } }: Request): boolean {
  return (
    LONG_POLL.test(target) ||
    (TIMEOUT.test(target) && !QUERIES.test(target)) ||
    /\bwait=/.test(fields.get('prefer') ?? '') ||
    fields.get('accept') === 'text/event-stream'
  )
}
