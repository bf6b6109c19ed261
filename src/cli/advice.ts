// The `advice` command: a running proxy's advice, for people or as a config file.
import type { Advice } from '../advice/advice.js'
import { urlOf } from '../config/addresses.js'
import { SetupError } from '../config/error.js'
import { DEFAULT_ROUTE, type Settings } from '../config/schema.js'

export async function adviceText(settings: Settings, asYaml: boolean, includesAll: boolean): Promise<string> {
  if (asYaml) return ask(settings, `/advice.yaml${includesAll ? '?all' : ''}`, 'yaml')
  return formatAdvice((JSON.parse(await ask(settings, '/advice', 'json')) as { advice: Advice[] }).advice)
}

async function ask({ adminHost, adminPort, adminToken }: Settings, path: string, type: string): Promise<string> {
  const url = urlOf('http', { '0.0.0.0': '127.0.0.1', '::': '::1' }[adminHost] ?? adminHost, adminPort) + path
  const headers: Record<string, string> = adminToken ? { authorization: `Bearer ${adminToken}` } : {}
  const response = await fetch(url, { headers, redirect: 'error', signal: AbortSignal.timeout(5000) }).catch(() => {
    throw new SetupError(`No proxy answers at ${url}. Start one, or give its --admin-host and --admin-port.`)
  })
  if (response.status === 401)
    throw new SetupError("The proxy wants its admin token. Set SFP_ADMIN_TOKEN, or give the proxy's --config.")
  const text = await response.text()
  const isRightType = response.headers.get('content-type')?.includes(type)
  if (response.ok && isRightType && (type === 'yaml' || text.startsWith('{"advice":'))) return text
  const detail = /"detail":"([^"]*)"/.exec(text)?.[1]
  throw new SetupError(`${url} answered ${response.status}. ${detail ?? 'Is that the admin port?'}`)
}

function formatAdvice(advice: readonly Advice[]): string {
  if (advice.length === 0) return 'No advice: so far no two requests have overlapped that could have shared a fetch.\n'
  const routes = [...new Set(advice.map(({ route }) => route))]
  const sections = routes.map(
    (route) =>
      `Route ${route}\n\n${advice
        .filter((item) => item.route === route)
        .map(formatItem)
        .join('\n')}`,
  )
  const hint = advice.some(({ setting }) => setting)
    ? ['For a config file with these changes, run: singleflight-proxy advice --yaml\n']
    : []
  return [...sections, ...hint].join('\n')
}

function formatItem(item: Advice, index: number): string {
  const pairs = `${item.samples} compared ${item.samples === 1 ? 'pair' : 'pairs'}`
  const evidence = {
    identical: `identical in ${pairs}`,
    different: `not always identical in ${pairs}`,
    unknown: 'not compared yet',
  }
  const wholeRoute = item.route === DEFAULT_ROUTE ? 'at the top level' : `on route ${item.route}`
  const place = item.path ? `on a route with path: ${item.path}` : wholeRoute
  const cost = [
    `Cost: about ${item.fetches} ${item.fetches === 1 ? 'fetch' : 'fetches'}, for example on ${item.example}`,
    `Responses: ${evidence[item.responses]}`,
  ]
  const lines = [
    ...(item.fetches > 0 ? cost : [`Seen on: ${item.example}`]),
    ...(item.setting ? [`Set ${place}:`, `  ${item.setting}`, `Risk: ${item.risk}`] : [item.risk]),
    ...(item.confirm ? [`First check: ${item.confirm}`] : []),
  ]
  return `  ${index + 1}. ${item.summary}\n${lines.map((line) => `     ${line}\n`).join('')}`
}
