// Every setting that was given, with the advice applied, as a config file.

import { entryOf, givenConfig, lineOf } from '../config/describe.js'
import { type Settings, variableOf } from '../config/schema.js'
import type { Advice, Report } from './advice.js'
import { type Values, withAdvice } from './changes.js'

const WIDTH = 110

/** Changes that come with a question are commented out, unless `includesAll` is set. */
export function advisedConfig(
  settings: Settings,
  { advice }: Report,
  hashes: readonly string[],
  includesAll: boolean,
): string {
  const offers = advice.filter(({ setting }) => setting !== null)
  const given = givenConfig(settings)
  const variable = (key: string): string => `\${${variableOf(key)}}`
  // Starting without a secret, or without the plugin that guards the origin, must fail.
  if (settings.adminToken) given.adminToken = variable('adminToken')
  if (settings.redisUrl?.includes('@')) given.redisUrl = variable('redisUrl')
  if (settings.plugins.some((plugin) => typeof plugin !== 'string')) given.plugins = variable('plugins')
  // A server that has a document never asks for it again, so a restarted proxy would never learn its hash.
  if (hashes.length > 0) given.persistedQueries = [...new Set([...settings.persistedQueries, ...hashes])]

  const live = withAdvice(
    given,
    offers.filter(({ confirm }) => includesAll || confirm === null),
  )
  const { routes = [], ...topLevel } = live
  const questionsFor = ({ name, path }: Values): string[] =>
    offers
      .filter((item) => item.confirm && (item.path === path || (item.route === name && path !== undefined)))
      .flatMap(commentOn)
  const lines = (withAdvice(given, offers).routes ?? []).flatMap((route, i) => {
    const [now, then] = [routes[i] ? entryOf(routes[i]) : [], entryOf(route)]
    const offered = then.filter((line) => !now.includes(line)).map((line) => `  # ${line.slice(2)}`)
    return [...now, ...questionsFor(route).map((line) => `  ${line}`), ...offered]
  })
  const hasQuestions = !includesAll && offers.some(({ confirm }) => confirm !== null)
  return [
    '# The settings of the running proxy, with its advice applied.',
    ...(hasQuestions
      ? ['# Where the answer to a question below is yes, take the # from the lines that follow it.']
      : []),
    ...advice
      .filter(({ confirm, setting, fetches }) => confirm === null && (setting !== null || fetches === 0))
      .flatMap(commentOn),
    ...Object.entries(topLevel).map(([key, value]) => lineOf(key, value)),
    ...(lines.length > 0 ? ['routes:', ...lines] : []),
    '',
  ].join('\n')
}

function commentOn({ reason, summary, setting, risk, confirm }: Advice): string[] {
  const text = confirm
    ? `${reason === 'repeat' ? `${summary} ` : ''}Question: ${confirm} Risk: ${risk}`
    : `${summary} ${setting ? `${setting} lifts that. Risk: ` : ''}${risk}`
  return (text.match(new RegExp(`\\S.{0,${WIDTH}}(?=\\s|$)|\\S+`, 'g')) ?? []).map((line) => `# ${line}`)
}
