// singleflight-proxy/fastify: @fastify/http-proxy, with flights between it and undici.
import httpProxy from '@fastify/http-proxy'
import type { FastifyInstance } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { SetupError } from '../config/error.js'
import { CoalescingDispatcher } from './coalescing-dispatcher.js'
import { whyNotCoalesced } from './dispatcher.js'
import {
  type HttpProxyOptions,
  type PortablePlugin,
  policyOf,
  resolvePluginSettings,
  type SingleflightProxyOptions,
} from './options.js'
import { tagForwardedRequests } from './reply-from.js'
import { sendWholeBodiesAtOnce } from './response-body.js'
import { reportWrites } from './uncoalesced-writes.js'

export type { SingleflightOptions, SingleflightProxyOptions } from './options.js'
/** The stock plugin's name for its options, so that a typed app need only change its import. */
export type FastifyHttpProxyOptions = SingleflightProxyOptions

// It is called rather than registered, or the prefix would apply twice.
const addProxy = httpProxy as unknown as ((app: FastifyInstance, options: object) => Promise<void>) & {
  defaultRoutes: string[]
  defaultHttpMethods: string[]
}

async function register(app: FastifyInstance, all: SingleflightProxyOptions): Promise<void> {
  const { singleflight = {}, ...rest } = all
  const options = rest as HttpProxyOptions
  const settings = resolvePluginSettings(singleflight, options)
  const obstacle = whyNotCoalesced(options)
  if (obstacle) {
    if (settings.maxRequestBody !== undefined)
      throw new SetupError(
        `option singleflight.maxRequestBody: it cannot be enforced, because ${obstacle}. Set proxyPayloads: false, and Fastify's bodyLimit applies.`,
      )
    warn(app, `singleflight-proxy: requests are proxied without coalescing, because ${obstacle}.`)
    reportWrites(app, policyOf(settings, options))
    return addProxy(app, options)
  }
  const undici = await CoalescingDispatcher.start(app, options, settings, singleflight)
  app.addHook('onClose', () => undici.close())
  tagForwardedRequests(app, options)
  sendWholeBodiesAtOnce(app)
  return addProxy(app, { ...options, undici })
}

/** An app without a logger must hear of it too. */
function warn(app: FastifyInstance, text: string): void {
  if (app.log.level) app.log.warn(text)
  else process.emitWarning(text)
}

/** Serves the status page and its data under a prefix. It has no guard but the app's own hooks. */
export const admin: PortablePlugin<{ prefix?: string }> = async (app) =>
  (await import('./admin.js')).addAdmin(app as FastifyInstance)

export const { defaultRoutes, defaultHttpMethods } = addProxy
export const fastifyHttpProxy: PortablePlugin<SingleflightProxyOptions> = Object.assign(
  fastifyPlugin(register, {
    fastify: '5.x',
    name: 'singleflight-proxy',
    encapsulate: true,
  }) as PortablePlugin<SingleflightProxyOptions>,
  // `require` finds the other exports here.
  { fastifyHttpProxy: register, admin, defaultRoutes, defaultHttpMethods },
)
// Under the second name `require` gives the plugin itself, as it does for the stock one.
export { fastifyHttpProxy as default, fastifyHttpProxy as 'module.exports' }
