// Settings that are valid, but risky or without effect.
import { isParameter, localPortOf } from '../config/addresses.js'
import { suggest } from '../config/error.js'
import { namesInstead, variableInstead, whyUnlikely, whyUnreachable } from '../config/misreadings.js'
import { allRoutes, type RouteSettings, type Settings } from '../config/schema.js'
import { isForm, isForwarding, isIdentity, NOISE_HEADERS, nameTest } from '../key/names.js'
import { trustIn } from '../server/trust.js'

/** The two ends of the public addresses in each family. They also find a /0 that is written as two halves. */
const EVERYBODY = [
  ['1.0.0.0', '223.255.255.255'],
  ['2000::', '3fff::'],
]
const HEADER_LISTS = ['keyHeaders', 'varyHeaders', 'ignoreHeaders'] as const
const OTHER_LISTS = ['dropCookies', 'keepCookies', 'leaderOnlyCookies', 'ignoreQuery'] as const
const SIZES = ['bufferLimit', 'maxSharedBody', 'maxKeyedBody'] as const

/** One that several routes inherit is given once. */
export function warningsAbout(settings: Settings): string[] {
  const routesByText = new Map<string, string[]>()
  for (const route of allRoutes(settings)) {
    for (const text of [...warningsAboutRoute(route), ...warningsAboutPlace(route, settings)])
      routesByText.set(text, [route.name, ...(routesByText.get(text) ?? [])])
  }
  const aboutRoutes = [...routesByText].map(
    ([text, [name, ...more]]) => `route ${name}${more.length > 0 ? ` and ${more.length} more` : ''}: ${text}`,
  )
  // Plain routes may inherit one that is meant for the others.
  const certified = allRoutes(settings).flatMap(({ upstreamCert, upstream }) => (upstreamCert ? upstream : []))
  if (certified.length > 0 && !certified.some((url) => url.startsWith('https:')))
    aboutRoutes.push('upstreamCert has no effect, since none of its upstreams begins with https://')
  return [...warningsAboutProcess(settings), ...aboutRoutes]
}

export function warningsAboutProcess({
  memoryLimit,
  spoolLimit,
  spoolDir,
  adminToken = '',
  redisUrl = '',
  trustProxy = [],
}: Settings): string[] {
  const warnings = memoryLimit < 64 * 1024 ? [tooSmall('memoryLimit', memoryLimit)] : []
  if (spoolLimit !== undefined && spoolLimit < 64 * 1024) warnings.push(tooSmall('spoolLimit', spoolLimit))
  if (EVERYBODY.some((ends) => ends.every(trustIn(trustProxy))))
    warnings.push(
      "trustProxy covers everybody, so any visitor can forge its address, and headers such as X-Forwarded-User. Name your balancer's addresses. If it sends a PROXY header and keeps its clients' source addresses, set proxyProtocol: always instead",
    )
  if (spoolDir && !spoolLimit) warnings.push('spoolLimit is not set, so spoolDir has no effect')
  if (/^(\$\{\w+\}|\$[A-Z_]+|\$\(\w+\)|\{\{.*\}\}|%\w+%|<.*>)$/.test(adminToken))
    warnings.push(
      'adminToken looks like a placeholder, and that very text is the token. In a config file, write a variable as $' +
        '{NAME}',
    )
  // The name is not repeated, since it may be a real password.
  if (/[/:@]\$[A-Z_][A-Z\d_]*([:@/]|$)/.test(redisUrl))
    warnings.push(`redisUrl seems to have a variable in it, and that very text is used. ${variableInstead('$NAME')}`)
  return warnings
}

export function warningsAboutRoute(route: RouteSettings): string[] {
  const warnings = [...namesThatMatchNothing(route)]
  for (const name of route.ignoreHeaders.filter((pattern) => !pattern.endsWith('*'))) {
    if (isIdentity(name))
      warnings.push(
        `ignoreHeaders takes ${name} out of the key, so clients that differ in it get each other's responses`,
      )
    if (isForm(name)) warnings.push(`ignoreHeaders names ${name}, which always stays in the key`)
  }
  const coversEveryPath = !route.path && (route.prefix ?? '/') === '/'
  if (route.coalesce && !route.graphql && route.methods.includes('POST') && coversEveryPath)
    warnings.push(
      'methods lists POST for every path, so identical writes that overlap are sent only once. List it on a route for the paths where a POST is a read',
    )
  if (route.freshness === 'strict' && (route.cache || route.hold || route.staleWhileRevalidate || route.staleIfError))
    warnings.push('freshness is strict, so cache, hold, staleWhileRevalidate and staleIfError have no effect')
  if (route.retries === 0 && route.retryStatuses.length > 0)
    warnings.push('retries is 0, so retryStatuses has no effect')
  if (route.maxRequestBody !== undefined && route.maxRequestBody < 1024)
    warnings.push(tooSmall('maxRequestBody', route.maxRequestBody))
  for (const key of SIZES) if (route[key] <= 1024) warnings.push(tooSmall(key, route[key]))
  for (const segment of `${route.prefix}/${route.path}`.split('/'))
    if (/^[:$(]|\.\+/.test(segment) && !isParameter(segment))
      warnings.push(`the segment ${segment} matches only that very text. To match any one segment, write :name alone`)
    else if (segment.endsWith('$'))
      warnings.push(
        `the segment ${segment} matches only that very text. To match one path alone, use path without the $`,
      )
  return warnings
}

function warningsAboutPlace(route: RouteSettings, { port, trustProxy }: Settings): string[] {
  const warnings = route.upstream.some((url) => localPortOf(url) === port)
    ? [`the upstream is on this machine at port ${port}, which is the proxy's own port`]
    : []
  for (const url of route.upstream) {
    const problem = whyUnreachable(url) ?? whyUnlikely(url)
    if (problem) warnings.push(`upstream: ${problem}`)
  }
  const isWrittenHere = (name: string): boolean => /^x-forwarded-(for|host|proto)$|\*$/.test(name)
  const dropped = route.keyHeaders.filter((name) => isForwarding(name) && !isWrittenHere(name) && !name.includes('_'))
  if (trustProxy.length === 0 && dropped.length > 0 && !nameTest(route.keyHeaders)('x-forwarded-for'))
    warnings.push(
      `keyHeaders names ${dropped.join(', ')}, which the proxy drops unless trustProxy is set. To key on the client's address, write x-forwarded-for`,
    )
  return warnings
}

function* namesThatMatchNothing(route: RouteSettings): Generator<string> {
  for (const key of [...HEADER_LISTS, ...OTHER_LISTS]) {
    const isHeader = HEADER_LISTS.some((other) => other === key)
    for (const name of route[key] ?? []) {
      const instead =
        wordInstead(key, name) ??
        namesInstead(name) ??
        (/^\$[A-Z_]+$/.test(name) ? variableInstead(name) : undefined) ??
        (isHeader ? headerInstead(key, name) : undefined)
      if (instead) yield `${key} takes "${name}" for a name, which probably matches nothing. ${instead}`
    }
  }
}

/** For a word that was meant as a switch. */
function wordInstead(key: string, name: string): string | undefined {
  const isAllowList = key === 'varyHeaders' || key === 'keepCookies'
  if (/^(all|any|true|yes|on)$/i.test(name))
    return isAllowList ? 'To keep them all, leave the setting out' : 'To match every name, write "*"'
  if (!/^(off|false|no|none|null|0|default|auto|disabled?)$/i.test(name)) return undefined
  return isAllowList ? 'All other names are then left out. To keep them all, write all' : 'For no names, write []'
}

function headerInstead(key: string, name: string): string | undefined {
  const plain = name.replace(/^\$?(http_)?/, '').replaceAll('_', '-')
  if (key !== 'ignoreHeaders' && /^((remote|client)-?(addr|address)|(remote-?)?ip|clientip|address)$/.test(plain))
    return "To key on the client's address, write x-forwarded-for in keyHeaders"
  if (plain !== name) return `Did you mean ${plain}?`
  // Other names are in the key anyway, so keyHeaders is nearly always meant for noise.
  const near =
    key === 'keyHeaders' && !name.endsWith('*') && !nameTest(NOISE_HEADERS)(name) && !isIdentity(name) && !isForm(name)
  return (near && suggest(name, NOISE_HEADERS, 2).trim()) || undefined
}

function tooSmall(key: string, bytes: number): string {
  return `${key} is only ${bytes} bytes. If you meant more, give the unit, as in ${bytes}MiB`
}
