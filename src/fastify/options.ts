// The plugin's options: all of @fastify/http-proxy's, and `singleflight`.
import type httpProxy from '@fastify/http-proxy'
import { SetupError, suggest } from '../config/error.js'
import { MAX_DURATION } from '../config/quantities.js'
import { mergeLayers } from '../config/resolve.js'
import {
  allRoutes,
  DEFAULT_ROUTE,
  type ProxyOptions,
  policySettings,
  type RouteSettings,
  routeSettings,
  type Settings,
} from '../config/schema.js'
import type { MetricRegistry } from './registry.js'

const WHERE = "The plugin's other options say where requests go."
const CLIENT_CERTIFICATE = 'In the plugin, give cert and key in the option undici.connect.'
const HEALTH =
  'The plugin has one upstream, so it has no member to skip. Give an undici BalancedPool as the undici option, or set breakerFailures.'
/** The policy settings that the plugin does not have, and what does their job there. */
const INSTEAD = {
  upstream: WHERE,
  preserveHost: WHERE,
  via: WHERE,
  stripPrefix: WHERE,
  upstreamCa: WHERE,
  upstreamCert: CLIENT_CERTIFICATE,
  upstreamKey: CLIENT_CERTIFICATE,
  healthPath: HEALTH,
  healthInterval: HEALTH,
  requestHeaders: 'In the plugin, use replyOptions.rewriteRequestHeaders, which runs before the key is made.',
  responseHeaders:
    'In the plugin, use replyOptions.rewriteHeaders or an onSend hook, which run after the sharing rules.',
}
const PROCESS_KEYS = ['memoryLimit', 'spoolLimit', 'spoolDir', 'redisUrl', 'redisNamespace'] as const
/** What undici allows for a response's headers, and for a pause in its body. */
const UNDICI_TIMEOUT = 300_000

type SettingKey = Exclude<keyof typeof policySettings, keyof typeof INSTEAD> | (typeof PROCESS_KEYS)[number]

export type SingleflightOptions = Pick<ProxyOptions, SettingKey> & {
  /** The `route` label of this registration's metrics. */
  name?: string | undefined
  /** Where the metrics go. It is prom-client's global registry by default. */
  registry?: MetricRegistry | undefined
}

/**
 * A plugin that an app of any copy of Fastify can register. NestJS pins a copy of its own, and TypeScript does not take
 * one copy's instance for another's. So the app has no type here, and Fastify checks its version when it registers.
 */
export type PortablePlugin<Options> = (app: unknown, options: Options) => Promise<void>

export type HttpProxyOptions = Parameters<typeof httpProxy>[1]
export type SingleflightProxyOptions = HttpProxyOptions & { singleflight?: SingleflightOptions | undefined }

function hasStandIn(key: string): key is keyof typeof INSTEAD {
  return Object.hasOwn(INSTEAD, key)
}

export function isPluginSetting(key: string): boolean {
  return key in policySettings ? !hasStandIn(key) : PROCESS_KEYS.some((other) => other === key)
}

export function resolvePluginSettings(given: SingleflightOptions, options: HttpProxyOptions): Settings {
  const { name, registry, ...values } = given
  const known = [...Object.keys(policySettings).filter(isPluginSetting), ...PROCESS_KEYS, 'name', 'registry']
  for (const key of Object.keys(values).filter((key) => !known.includes(key))) {
    const hint = hasStandIn(key) ? ` ${INSTEAD[key]}` : suggest(key, known)
    throw new SetupError(`option singleflight.${key}: unknown setting.${hint}`)
  }
  const { kind } = routeSettings.name
  if (name !== undefined && kind.parse(name) !== name)
    throw new SetupError(`option singleflight.name: expected ${kind.expected}, but got ${JSON.stringify(name)}.`)
  if (registry !== undefined && typeof registry?.registerMetric !== 'function')
    throw new SetupError('option singleflight.registry: expected a Registry of prom-client.')
  const sourceOf = (key: string): string => `option singleflight.${key}`
  return mergeLayers([stockDefaults(options), values].map((layer) => ({ values: layer, sourceOf })))
}

/** A request's path is already the origin's, so the policy's upstreams have no base path. */
export function policyOf(settings: Settings, { upstream }: HttpProxyOptions, name = DEFAULT_ROUTE): RouteSettings {
  const origins = [upstream ?? []].flat().flatMap((url) => (/^https?:/i.test(url) ? new URL(url).origin : []))
  const known = origins.length > 0 ? origins : ['http://chosen-for-each-request']
  return { ...allRoutes({ ...settings, upstream: known })[0], name } as RouteSettings
}

/** The app's own timeouts go on deciding, unless `singleflight` sets others. */
function stockDefaults({ undici, replyOptions }: HttpProxyOptions): Record<string, unknown> {
  const { headersTimeout, bodyTimeout } = (undici || {}) as { headersTimeout?: number; bodyTimeout?: number }
  const beyond = (own: number | undefined): string => {
    const limit = replyOptions?.timeout ?? own ?? UNDICI_TIMEOUT
    return `${limit > 0 ? Math.min(Math.max(limit, UNDICI_TIMEOUT) + 2000, MAX_DURATION) : MAX_DURATION}ms`
  }
  return { timeout: beyond(headersTimeout), idleTimeout: beyond(bodyTimeout) }
}
