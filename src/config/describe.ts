// The schema and the settings in effect, written out for people and for editors.
import { stringify } from 'yaml'
import { z } from 'zod'
import {
  type Policy,
  policySettings,
  ROUTES_HELP,
  routeSettings,
  type Setting,
  type Settings,
  type Table,
  topLevelSettings,
} from './schema.js'

export function defaultOf(setting: Setting): string {
  return (
    setting.unset ?? (Array.isArray(setting.default) ? setting.default.join(', ') || 'none' : String(setting.default))
  )
}

/** YAML with secrets masked. A route shows only what it changes. */
export function showSettings(settings: Settings): string {
  const routes = settings.routes.map((route) => {
    const changed = Object.entries({ ...routeSettings, ...policySettings }).filter(
      ([key]) => JSON.stringify(route[key as keyof Policy]) !== JSON.stringify(settings[key as keyof Policy]),
    )
    return show(Object.fromEntries(changed), route)
  })
  return stringify({ ...show(topLevelSettings, settings), routes }, { aliasDuplicateObjects: false })
}

/** One line of a config file. JSON is valid YAML, and needs no rules for when to quote. */
export function settingLine(key: string, values: object): string {
  const setting = ({ ...topLevelSettings, ...routeSettings } as Table)[key] as Setting
  const value = written(setting, (values as Record<string, unknown>)[key])
  const text = Array.isArray(value)
    ? `[${value.map((item) => JSON.stringify(item)).join(', ')}]`
    : JSON.stringify(value)
  return `${key}: ${/^"(\d+(ms|[smhd]|[KMG]iB)|none|all|\/[\w/.-]*)"$/.test(text) ? text.slice(1, -1) : text}`
}

function written({ kind, unset }: Setting, value: unknown): unknown {
  return value === undefined ? unset : (kind.show?.(value) ?? value)
}

function show(table: Table, values: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(table).map(([key, setting]) => [key, written(setting, values[key])]))
}

export function jsonSchema(): object {
  const shapeOf = (table: Table): Record<string, z.ZodType> =>
    Object.fromEntries(
      Object.entries(table).map(([key, { kind, help, default: initial }]) => [
        key,
        kind.input.nullish().meta({ description: `${help} Expects ${kind.expected}.`, default: initial }),
      ]),
    )
  const route = z.strictObject({
    ...shapeOf({ ...routeSettings, ...policySettings }),
    name: z.string().describe(routeSettings.name.help),
  })
  const file = z.strictObject({
    $schema: z.string().optional(),
    ...shapeOf(topLevelSettings),
    routes: z.array(route).optional().describe(ROUTES_HELP),
  })
  return z.toJSONSchema(file.meta({ title: 'singleflight-proxy settings' }), {
    io: 'input',
    target: 'draft-7',
    unrepresentable: 'any',
  })
}
