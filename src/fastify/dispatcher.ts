// The undici dispatcher that @fastify/reply-from would have used. It builds none when it is given ours.
import { Agent, type Dispatcher, getGlobalDispatcher, ProxyAgent } from 'undici'
import type { HttpProxyOptions } from './options.js'

export type Requester = Pick<Dispatcher, 'request' | 'destroy'>

/** Some transports go around any dispatcher. */
export function whyNotCoalesced({ http, http2, undici, upstream }: HttpProxyOptions): string | undefined {
  if (http || http2) return `the ${http2 ? 'http2' : 'http'} option does not use undici`
  if ((undici as unknown) === false) return 'the undici option is false'
  if (Array.isArray(upstream)) return 'the upstream is a list; give an undici BalancedPool as the undici option instead'
  if (upstream?.startsWith('unix+')) return 'the upstream is a unix+ URL; give undici a socketPath instead'
  return undefined
}

/** `isOwn` says that it ends with the app. Unlike reply-from's, an agent made here verifies certificates. */
export function dispatcherFor(options: HttpProxyOptions): {
  dispatcher: Requester
  isOwn: boolean
  agent?: Dispatcher
} {
  const { undici, globalAgent, destroyAgent } = options
  if (typeof (undici as Partial<Requester> | undefined)?.request === 'function')
    return { dispatcher: undici as Requester, isOwn: destroyAgent === true && !globalAgent }
  if (globalAgent) return { dispatcher: getGlobalDispatcher(), isOwn: false }
  const { proxy, ...given } = (undici ?? {}) as Agent.Options & { proxy?: string | URL | ProxyAgent.Options }
  // undici's own threshold of 2 s would end reuse with an origin that keeps connections for no longer than that.
  const settings = { pipelining: 1, connections: 128, keepAliveTimeoutThreshold: 500, ...given }
  const via = proxy && (typeof proxy === 'string' || proxy instanceof URL ? { uri: String(proxy) } : proxy)
  const agent = via ? new ProxyAgent({ ...via, ...settings }) : new Agent(settings)
  return { dispatcher: agent, isOwn: true, agent }
}
