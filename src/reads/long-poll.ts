// Requests whose answer may be long in coming, or pause, although nothing is wrong.
import type { Request } from '../key/request.js'

/** The parameters by which Consul, Kubernetes, etcd, CouchDB, Matrix, Telegram and Engine.IO ask to be kept waiting. */
const LONG_POLL = /[?&](wait|watch|timeout|feed=longpoll|transport=polling)\b/i

/** A long poll that does not say so is learned from how late its answers come. */
export function asksToWait({ target, head: { fields } }: Request): boolean {
  return (
    LONG_POLL.test(target) || /\bwait=/.test(fields.get('prefer') ?? '') || fields.get('accept') === 'text/event-stream'
  )
}
