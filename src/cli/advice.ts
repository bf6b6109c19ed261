// The `advice` command: a running proxy's advice, for people or as a config file.
import type { Advice, Report, Total } from '../advice/advice.js'
import { urlOf } from '../config/addresses.js'
import { SetupError } from '../config/error.js'
import { mergeLayers } from '../config/resolve.js'
import { DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import { configNameIn, readLayers, type Sources } from '../config/sources.js'
import { apply } from './apply.js'

const NO_FILE = `--apply edits the file that --config names, and none is named. To make one:
  singleflight-proxy advice --yaml > singleflight.yaml
Then start the proxy with --config singleflight.yaml.`

export async function advise(sources: Sources, switches: ReadonlySet<string>): Promise<void> {
  // The proxy may have its upstream from a flag, which this command need not repeat.
  const settings = mergeLayers([{ values: { upstream: 'upstream.invalid' }, sourceOf: String }, ...readLayers(sources)])
  if (switches.has('apply') && !configNameIn(sources)) throw new SetupError(NO_FILE)
  if (switches.has('yaml'))
    return void process.stdout.write(await ask(settings, `/advice.yaml${switches.has('all') ? '?all' : ''}`, 'yaml'))
  const report = JSON.parse(await ask(settings, '/advice', 'json')) as Report
  if (switches.has('apply')) await apply(sources, report.advice, switches.has('all'))
  else process.stdout.write(formatReport(report))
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

function formatReport({ advice, total }: Report): string {
  const hasOffers = advice.some(({ setting }) => setting)
  const nothing = total?.requests ? 'No setting is known that would save more.' : 'The proxy has had no requests yet.'
  return `${[
    // A proxy of an earlier release gives no total.
    ...(total?.requests ? [formatTotal(total)] : []),
    ...(advice.length > 0 ? advice.map(formatItem) : [nothing]),
    ...(hasOffers
      ? ['To put this into your config file, run advice --apply --config FILE. To make a file, run advice --yaml.']
      : []),
  ].join('\n\n')}\n`
}

function formatTotal({ requests, saved, savedWithLiveLines, savedWithQuestions }: Total): string {
  const share = (count: number): string => `${Math.round((100 * count) / requests)}%`.padStart(5)
  return [
    `${share(saved)} of ${requests} requests were saved a fetch.`,
    `${share(savedWithLiveLines)} would be with the settings below that need no question.`,
    `${share(savedWithQuestions)} would be if the answer to each question is yes.`,
  ].join('\n')
}

function formatItem(item: Advice, index: number): string {
  const { route, reason, summary, fetches, example, setting, path, risk, confirm } = item
  const wholeRoute = route === DEFAULT_ROUTE ? 'at the top level' : `on route ${route}`
  const lines = [
    ...(example
      ? [
          fetches > 0 && reason !== 'repeat'
            ? `That cost about ${fetches} ${fetches === 1 ? 'fetch' : 'fetches'}, for example on ${example}.`
            : `It was seen on ${example}.`,
        ]
      : []),
    ...(confirm ? [`Question: ${confirm}`] : []),
    ...(setting
      ? [
          `${confirm ? 'If so, set' : 'Set'} ${path ? `on a route for ${path}` : wholeRoute}:  ${setting.replaceAll('\n', ', ')}`,
          `Risk: ${risk}`,
        ]
      : [risk]),
  ]
  return [`${index + 1}. ${summary}`, ...lines].join('\n   ')
}
