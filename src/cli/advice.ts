// The `advice` command: a running proxy's /advice, for people.
import type { Advice } from '../advice/advice.js'
import { SetupError } from '../config/error.js'
import { DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import { urlOf } from '../service/service.js'

export async function fetchAdvice({ adminHost, adminPort, adminToken }: Settings): Promise<Advice[]> {
  const url = `${urlOf('http', { '0.0.0.0': '127.0.0.1', '::': '::1' }[adminHost] ?? adminHost, adminPort)}/advice`
  const headers: Record<string, string> = adminToken ? { authorization: `Bearer ${adminToken}` } : {}
  const response = await fetch(url, { headers, redirect: 'error', signal: AbortSignal.timeout(5000) }).catch(() => {
    throw new SetupError(`No proxy answers at ${url}. Start one, or give its --admin-host and --admin-port.`)
  })
  if (response.status === 401)
    throw new SetupError("The proxy wants its admin token. Set SFP_ADMIN_TOKEN, or give the proxy's --config.")
  const body = (await response.json().catch(() => undefined)) as { advice?: Advice[]; detail?: string } | undefined
  if (body?.advice) return body.advice
  throw new SetupError(`${url} answered ${response.status}. ${body?.detail ?? 'Is that the admin port?'}`)
}

export function formatAdvice(advice: readonly Advice[]): string {
  if (advice.length === 0) return 'No advice: so far no fetch has been made that another in the air could have saved.\n'
  const routes = [...new Set(advice.map(({ route }) => route))]
  return routes
    .map(
      (route) =>
        `Route ${route}\n\n${advice
          .filter((item) => item.route === route)
          .map(formatItem)
          .join('\n')}`,
    )
    .join('\n')
}

function formatItem(item: Advice, index: number): string {
  const evidence = {
    identical: `byte-identical in all ${item.samples} sampled pairs`,
    different: `not identical (${item.samples} sampled pairs)`,
    unknown: 'not compared yet',
  }
  const place = item.route === DEFAULT_ROUTE ? 'at the top level' : `on route ${item.route}`
  const remedy = item.setting
    ? [`Set ${place}:`, ...item.setting.split('\n').map((line) => `  ${line}`), `Risk: ${item.risk}`]
    : [item.risk]
  const lines = [
    `Cost: about ${item.fetches} fetches, as on ${item.example}`,
    `Responses: ${evidence[item.responses]}`,
    ...remedy,
  ]
  return `  ${index + 1}. ${item.summary}\n${lines.map((line) => `     ${line}\n`).join('')}`
}
