// The kinds of value that settings have.
import { isIPv6 } from 'node:net'
import { resolve } from 'node:path'
import { suggest } from './error.js'
import { type Kind, numberIn, type Scalar, textual } from './kind.js'
import { namesInstead } from './misreadings.js'

export function matching(placeholder: string, expected: string, pattern: RegExp): Kind<Scalar, string> {
  return textual(placeholder, expected, (text) => (pattern.test(text) ? text : undefined))
}

export function oneOf<const Word extends string>(...words: Word[]): Kind<Scalar, Word> {
  const find = (text: string): Word | undefined => words.find((word) => word.toLowerCase() === text.toLowerCase())
  return {
    ...textual(words.length > 2 ? 'name' : words.join('|'), `one of ${words.join(', ')}`, find),
    hint: (text) => (text.length > 4 ? suggest(text, words).trim() : undefined),
  }
}

export function integer(min: number, max: number): Kind<Scalar, number> {
  return textual('n', `a whole number from ${min} to ${max}`, (text) => {
    const value = numberIn(text)
    return Number.isInteger(value) && value >= min && value <= max ? value : undefined
  })
}

export const boolean: Kind<boolean | Scalar, boolean> = {
  shape: 'boolean',
  placeholder: '',
  expected: 'true or false',
  parse(value) {
    const text = String(value).trim()
    if (/^(true|yes|on|1)$/i.test(text)) return true
    return /^(false|no|off|0)$/i.test(text) ? false : undefined
  },
}

export const booleanOrAlways: Kind<boolean | Scalar, boolean | 'always'> = {
  ...boolean,
  placeholder: 'true|false|always',
  expected: 'true, false or always',
  parse: (value) => (String(value).trim().toLowerCase() === 'always' ? 'always' : boolean.parse(value)),
}

/** A list, or its items in one text with commas between them. */
export function listOf<Out>(item: Kind<Scalar, Out>): Kind<Scalar | readonly Scalar[], Out[]> {
  return {
    shape: 'list',
    placeholder: `${item.placeholder},...`,
    expected: `${item.expected}, or a list of those`,
    parse(value, directory) {
      const items = itemsIn(value).map((text) => item.parse(text, directory))
      return items.every((parsed) => parsed !== undefined) ? [...new Set(items)] : undefined
    },
    hint(text) {
      const wrong = itemsIn(text).find((each) => item.parse(each) === undefined) ?? text
      return /\S\s+\S/.test(wrong) ? 'Put commas between the items.' : item.hint?.(wrong)
    },
  }
}

function itemsIn(value: Scalar | readonly Scalar[]): string[] {
  const text = typeof value === 'string' ? value.trim() : ''
  if (/^none$/i.test(text)) return []
  // A variable or flag may hold a list as YAML or JSON would write it. An IPv6 address has brackets of its own.
  const isBracketed = /^\[.*\]$/s.test(text) && !isIPv6(text.slice(1, text.indexOf(']')))
  const items = [isBracketed ? text.slice(1, -1) : value].flat().flatMap((entry) => String(entry).split(/[,\n]/))
  return items.flatMap((item) => (text ? item.trim().replace(/^(["'])(.*)\1$/, '$2') : item.trim()) || [])
}

function withNameHint(kind: Kind<Scalar, string>): Kind<Scalar, string> {
  return { ...kind, hint: (text) => namesInstead(text)?.concat('.') }
}

// RFC 9110 section 5.6.2, less the asterisk, which may only end a name.
const TOKEN_PATTERN = /^[\w!#$%&'+.^`|~-]*\*?$/
export const headerName: Kind<Scalar, string> = withNameHint(
  textual('name', 'a header name, which may end in *', (text) =>
    TOKEN_PATTERN.test(text) ? text.toLowerCase() : undefined,
  ),
)
export const cookieName = withNameHint(matching('name', 'a cookie name, which may end in *', TOKEN_PATTERN))
export const parameterName = withNameHint(matching('name', 'a parameter name, which may end in *', /^[^\s&=*]*\*?$/))
export const memberName = matching('name', 'the name of a JSON member, without its parents', /^[\w$@.:-]{1,64}$/)
/** A long run of hexadecimal digits that is no SHA-256 is a slip. */
export const documentId = matching(
  'id',
  'a SHA-256 in 64 lower-case hexadecimal digits, or a documentId',
  /^([\da-f]{64}|(?![\dA-Fa-f]{41,}$)[\w:.-]{1,128})$/,
)
export const requestTarget = matching('path', 'a path at the origin, such as /auth/scope', /^\/(?!\/)[!"$-~]{0,500}$/)

export const filePath: Kind<Scalar, string> = textual('file', 'the path of a file', (text, directory) =>
  text ? resolve(directory, text) : undefined,
)

export function orAuto(kind: Kind<Scalar, number>): Kind<Scalar, number | 'auto'> {
  return {
    ...kind,
    placeholder: `${kind.placeholder}|auto`,
    expected: `auto, or ${kind.expected}`,
    parse: (value) => (String(value).trim().toLowerCase() === 'auto' ? 'auto' : kind.parse(value)),
    show: (value) => (value === 'auto' ? value : (kind.show?.(value) ?? value)),
  }
}

export const workerCount = orAuto(integer(1, 256))

/** A Fastify plugin, in either of its styles. Fastify's own types would make every typed user load them. */
export type PluginFunction = (app: never, options: never, done: never) => unknown
type PluginSource = string | PluginFunction

/** Only a program can give functions. To the JSON Schema these are paths. */
export const pluginList: Kind<Scalar | readonly PluginSource[], PluginSource[]> = {
  ...listOf(filePath),
  shape: 'plugins',
  parse: (value, directory) =>
    [value]
      .flat()
      .flatMap((item): PluginSource[] =>
        typeof item === 'function' ? [item] : (listOf(filePath).parse(item, directory) ?? []),
      ),
}
