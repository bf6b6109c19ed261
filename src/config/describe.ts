// The settings in effect, written out for people.

import type { Scalar, YAMLMap } from 'yaml'
import { mapInSteps, runNow, type Steps } from '../singleflight/steps.js'
import { ANALYTICS_COOKIES, CAMPAIGN_PARAMETERS, dropsAnalyticsCookies, ignoresCampaigns } from './auto.js'
import { type HeaderMap, mapValues } from './header-maps.js'
import { givenFor } from './resolve.js'
import {
  type Policy,
  policySettings,
  type RouteSettings,
  routeSettings,
  type Setting,
  type Settings,
  type Table,
  topLevelSettings,
} from './schema.js'
import { yaml } from './text.js'

const OPTIONS = { aliasDuplicateObjects: false }

export function defaultOf(setting: Setting): string {
  return (
    setting.unset ?? (Array.isArray(setting.default) ? setting.default.join(', ') || 'none' : String(setting.default))
  )
}

export function showSettings(...given: Parameters<typeof showSettingsInSteps>): string {
  return runNow(showSettingsInSteps(...given))
}

/** YAML with secrets masked. A route shows only what it changes. A comment above a value says where it was given. */
export function* showSettingsInSteps(
  settings: Settings,
  sourceOf: (key: string) => string | undefined = () => undefined,
  isShown: (key: string) => boolean = () => true,
): Steps<string> {
  const routes = yield* mapInSteps(settings.routes, (route) => {
    const changed = Object.entries({ ...routeSettings, ...policySettings }).filter(
      ([key]) => JSON.stringify(route[key as keyof Policy]) !== JSON.stringify(settings[key as keyof Policy]),
    )
    return yaml()
      .stringify([show(Object.fromEntries(changed), route)], OPTIONS)
      .replace(/^(?=.)/gm, '  ')
  })
  const document = new (yaml().Document)(
    Object.fromEntries(
      Object.entries({ ...show(topLevelSettings, settings), routes: [] }).filter(([key]) => isShown(key)),
    ),
    OPTIONS,
  )
  for (const { key } of (document.contents as YAMLMap<Scalar<string>>).items) {
    const source = sourceOf(key.value)
    if (source) key.commentBefore = ` from ${source}`
  }
  const noteOn = (holds: (policy: Policy) => boolean, text: string, names: readonly string[]): string[] =>
    [settings, ...settings.routes].some(holds)
      ? [` Under auto, ${text}:${names.join(' ').replace(/(.{1,100})( |$)/g, '\n   $1')}`]
      : []
  const cookies = noteOn(dropsAnalyticsCookies, 'reads also lose these cookies', ANALYTICS_COOKIES)
  const parameters = noteOn(
    ignoresCampaigns,
    'HTML pages are also shared despite these parameters',
    CAMPAIGN_PARAMETERS,
  )
  document.comment = [...cookies, ...parameters].join('\n') || null
  // Hundreds of routes in one document would hold the event loop, so each has been written by itself.
  return document
    .toString()
    .replace(/^routes: \[\]\n/m, (none) => (routes.length > 0 ? `routes:\n${routes.join('')}` : none))
}

/** Values as a config file would spell them. A variable stands for each request header, so that the file fails without it. */
export function writtenForm(values: Partial<RouteSettings>): Record<string, unknown> {
  const table: Table = { ...topLevelSettings, ...routeSettings }
  const form = Object.entries(values).map(([key, value]) => [key, written(table[key] as Setting, value)])
  const variableFor = (_: string, header: string): string =>
    `\${${['header', values.name ?? [], header].flat().join('_').replace(/\W/g, '_').toUpperCase()}}`
  if (values.requestHeaders) form.push(['requestHeaders', mapValues(values.requestHeaders, variableFor)])
  return Object.fromEntries(form)
}

export function settingLine(key: string, values: object): string {
  return lineOf(key, writtenForm({ [key]: (values as Record<string, unknown>)[key] })[key])
}

/** One line of a config file. JSON is valid YAML, and needs no rules for when to quote. */
export function lineOf(key: string, value: unknown): string {
  const text = Array.isArray(value)
    ? `[${value.map((item) => JSON.stringify(item)).join(', ')}]`
    : JSON.stringify(value)
  return `${key}: ${/^"(\d+(ms|[smhd]|[KMG]iB)|none|all|\/[\w/.-]*(:\w[\w/.-]*)*)"$/.test(text) ? text.slice(1, -1) : text}`
}

function written({ kind, unset }: Setting, value: unknown): unknown {
  // Read again from a file, `${` would start a variable.
  const escaped = (item: unknown): unknown => (typeof item === 'string' ? item.replaceAll('${', () => '$${') : item)
  const shown = value === undefined ? unset : (kind.show?.(value) ?? value)
  if (value && kind.shape === 'map') return mapValues(shown as HeaderMap, (text) => escaped(text) as string)
  return Array.isArray(shown) ? shown.map(escaped) : escaped(shown)
}

function show(table: Table, values: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(table).map(([key, setting]) => [key, written(setting, values[key])]))
}

/** What the operator has set, as a config file would spell it. */
export function givenConfig(settings: Settings): Record<string, unknown> & { routes: Array<Record<string, unknown>> } {
  return { ...writtenForm(givenFor(settings)), routes: settings.routes.map((route) => writtenForm(givenFor(route))) }
}

/** The lines of one route in a config file. */
export function entryOf(route: Record<string, unknown>): string[] {
  return Object.entries(route).map(([key, value], i) => `${i === 0 ? '  - ' : '    '}${lineOf(key, value)}`)
}
