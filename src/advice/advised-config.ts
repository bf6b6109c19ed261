// The policy and routes in effect with the advice applied, as a config file. It holds no process setting, and so no secret.
import { settingLine } from '../config/describe.js'
import { mergeLayers } from '../config/resolve.js'
import {
  DEFAULT_ROUTE,
  type Policy,
  policySettings,
  processSettings,
  type RouteSettings,
  routeSettings,
  type Settings,
} from '../config/schema.js'
import type { Finding, RouteAdvice } from './advice.js'
import { kindOf, lifting, remedyFor } from './obstacles.js'

const WIDTH = 110
const POLICY_KEYS = Object.keys(policySettings) as Array<keyof Policy>
const NOTES: Partial<Record<keyof Policy, string>> = {
  persistedQueries:
    'These hashes are queries. Listing them lets the proxy know that after a restart, when their documents no longer pass.',
}
const MATCH_KEYS = Object.keys(routeSettings) as Array<keyof RouteSettings>

/** Changes that come with a question are commented out, unless `includesAll` is set. */
export function advisedConfig(settings: Settings, advised: readonly RouteAdvice[], includesAll: boolean): string {
  const defaults = mergeLayers([])
  const isAccepted = ({ advice }: Finding): boolean => includesAll || advice.confirm === null
  const changesOf = (name: string): Finding[] =>
    advised.find(({ route }) => route.name === name)?.findings.filter(({ advice }) => advice.setting !== null) ?? []
  const wide = (name: string): Finding[] => changesOf(name).filter(({ at }) => !at)
  const obstaclesOf = (findings: Finding[]): Finding['obstacle'][] => findings.map(({ obstacle }) => obstacle)

  /** The lines that take `base` to `before` with the accepted changes, and the comments that explain them. */
  const block = (before: Policy, base: Policy, changes: Finding[], accepts = isAccepted): string[] => {
    const after = lifting(before, obstaclesOf(changes.filter(accepts)))
    return POLICY_KEYS.flatMap((key) => {
      const own = changes.filter(({ obstacle }) => remedyFor(obstacle)?.key === key)
      const pending = own.filter((finding) => !accepts(finding))
      const line = settingLine(key, after)
      const lines =
        line === settingLine(key, base)
          ? []
          : [...wrap(NOTES[key] ?? ''), ...own.filter(accepts).flatMap(commentOn), line]
      if (pending.length === 0) return lines
      const offer = settingLine(key, lifting(after, obstaclesOf(pending)))
      return [
        ...lines,
        ...pending.flatMap(commentOn),
        `# ${offer}${lines.length > 0 ? '  # in place of the line above' : ''}`,
      ]
    })
  }

  const topLevel = lifting(settings, obstaclesOf(wide(DEFAULT_ROUTE).filter(isAccepted)))
  const names = new Set([DEFAULT_ROUTE, ...settings.routes.map(({ name }) => name)])
  const routes = settings.routes.flatMap((route) => entry(route, block(route, topLevel, wide(route.name))))
  for (const { route, plan } of advised) {
    for (const [at, lifted] of plan.byPath) {
      const own = changesOf(route.name).filter((finding) => finding.at === at)
      const inherited = wide(route.name).filter((finding) => lifted.has(finding.obstacle) && isAccepted(finding))
      const kept = [...plan.everywhere].filter((each) => !lifted.has(each) && kindOf(each) === 'analytics')
      const isOffer = kept.length === 0 && !own.some(isAccepted)
      if (isOffer && own.length === 0) continue
      const note =
        kept.length > 0
          ? wrap(
              'Responses here differed between clients that had only different analytics cookies, so this path keeps those.',
            )
          : []
      const policy = block(lifting(route, obstaclesOf(inherited)), topLevel, own, isOffer ? () => true : isAccepted)
      const lines = entry({ ...route, name: freeName(at.path as string, names), path: at.path }, [...note, ...policy])
      routes.push(...(isOffer ? lines.map((line) => `  # ${line.slice(2)}`) : lines))
    }
  }

  const changed = Object.keys(processSettings).filter(
    (key) => JSON.stringify(settings[key as keyof Settings]) !== JSON.stringify(defaults[key as keyof Settings]),
  )
  return [
    ...wrap(
      'The policy and routes of the running proxy, with its advice applied. Read the risk of each change before you use it.',
    ),
    ...(changed.length > 0 ? wrap(`Process settings are not included. Keep yours: ${changed.join(', ')}.`) : []),
    ...(includesAll
      ? []
      : wrap(
          'Changes that come with a question are commented out. If the answer is yes, take the # away, or use --all.',
        )),
    '',
    ...block(settings, defaults, wide(DEFAULT_ROUTE)),
    ...(routes.length > 0 ? ['', 'routes:', ...routes] : []),
    '',
  ].join('\n')
}

function entry(route: RouteSettings, policy: string[]): string[] {
  const match = MATCH_KEYS.filter((key) => route[key] !== undefined).map((key) => settingLine(key, route))
  return [...match, ...policy].map((line, i) => (i === 0 ? `  - ${line}` : `    ${line}`))
}

function commentOn({ advice: { summary, fetches, example, samples, risk, confirm } }: Finding): string[] {
  const cost =
    fetches > 0 ? ` That cost about ${fetches} ${fetches === 1 ? 'fetch' : 'fetches'}, for example on ${example}.` : ''
  const evidence =
    samples > 0 ? ` The responses were identical in ${samples} compared ${samples === 1 ? 'pair' : 'pairs'}.` : ''
  return [
    ...wrap(summary + cost + evidence),
    ...wrap(`Risk: ${risk}`),
    ...(confirm ? wrap(`Question: ${confirm}`) : []),
  ]
}

function wrap(text: string): string[] {
  return (text.match(new RegExp(`\\S.{0,${WIDTH}}(?=\\s|$)|\\S+`, 'g')) ?? []).map((line) => `# ${line}`)
}

function freeName(path: string, taken: Set<string>): string {
  const stem = path
    .slice(1, 56)
    .replace(/[^\w.-]+/g, '-')
    .replace(/^(none)?$/i, 'root')
  let name = stem
  for (let n = 2; taken.has(name); n++) name = `${stem}-${n}`
  taken.add(name)
  return name
}
