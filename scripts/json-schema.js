// The config file's JSON Schema, for editors.
import { isList } from '../dist/config/kind.js'
import { policySettings, ROUTES_HELP, routeSettings, topLevelSettings } from '../dist/config/schema.js'

const SCALAR = ['string', 'number']

function propertyOf({ kind, help, default: initial }) {
  const list = isList(kind) ? { type: [...SCALAR, 'boolean', 'null', 'array'], items: { type: SCALAR } } : {}
  const values = { type: [...SCALAR, 'boolean', 'null'] }
  const map = kind.shape === 'map' ? { type: [...values.type, 'object'], additionalProperties: values } : {}
  return {
    description: `${help} Expects ${kind.expected}.`,
    default: initial,
    ...values,
    ...list,
    ...map,
  }
}

function objectOf(table, more) {
  const properties = Object.fromEntries(Object.entries(table).map(([key, setting]) => [key, propertyOf(setting)]))
  return { type: 'object', properties: { ...properties, ...more }, additionalProperties: false }
}

export function jsonSchema() {
  const route = { ...objectOf({ ...routeSettings, ...policySettings }, {}), required: ['name'] }
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'singleflight-proxy settings',
    ...objectOf(topLevelSettings, {
      $schema: { type: 'string' },
      routes: { description: ROUTES_HELP, type: 'array', items: route },
    }),
    patternProperties: { '^x-': { description: 'A place for YAML anchors.' } },
  }
}
