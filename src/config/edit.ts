// Changes a config file's text in place, so that all else in it stays as it was written. Printing a parsed document
// again would change its indentation, and turn a token such as 007 into 7.

import { createRequire } from 'node:module'
import { isDeepStrictEqual } from 'node:util'
import type { Node, Pair, YAMLMap, YAMLSeq } from 'yaml'
import { lineOf } from './describe.js'
import { SetupError } from './error.js'
import { yaml } from './text.js'

type Values = Record<string, unknown>
/** The value is undefined for a key that goes. A path that ends in a number adds a route. */
type Edit = [path: Array<string | number>, value: unknown]

/** `after` may change or drop keys, and add routes at the end. The caller must check what the text then means. */
export function edited(text: string, before: Values, after: Values): string {
  const edit = /^\s*\{\s*["}]/.test(text) ? editJson : editYaml
  return editsBetween(before, after, []).reduce(edit, text)
}

function editsBetween(before: Values, after: Values, at: Edit[0]): Edit[] {
  return Object.keys({ ...before, ...after }).flatMap((key): Edit[] => {
    if (isDeepStrictEqual(before[key], after[key])) return []
    if (key !== 'routes') return [[[...at, key], after[key]]]
    const old = (before.routes ?? []) as Values[]
    return (after.routes as Values[]).flatMap((route, i): Edit[] =>
      old[i] ? editsBetween(old[i], route, ['routes', i]) : [[['routes', i], route]],
    )
  })
}

function endOfLineIn(text: string): string {
  return text.includes('\r\n') ? '\r\n' : '\n'
}

function editJson(text: string, [path, value]: Edit): string {
  const { applyEdits, modify } = createRequire(import.meta.url)('jsonc-parser') as typeof import('jsonc-parser')
  const indent = /^[ \t]+(?=")/m.exec(text)?.[0]
  const formatting = { insertSpaces: !indent?.includes('\t'), tabSize: indent?.length ?? 2, eol: endOfLineIn(text) }
  return applyEdits(text, modify(text, path, value, indent ? { formattingOptions: formatting } : {}))
}

function editYaml(text: string, [path, value]: Edit): string {
  const { isMap, isScalar, isSeq, parseDocument } = yaml()
  const document = parseDocument(text)
  const eol = endOfLineIn(text)
  const [startOf, endOf] = [
    (node: unknown): number => (node as Node).range?.[0] ?? 0,
    (node: unknown): number => text.slice(0, (node as Node).range?.[1]).trimEnd().length,
  ]
  const splice = (start: number, end: number, put: string): string => text.slice(0, start) + put + text.slice(end)
  const columnOf = (offset: number): number => offset - text.lastIndexOf('\n', offset - 1) - 1
  const linesAfter = (offset: number, column: number, lines: string[]): string => {
    const end = offset + text.slice(offset).search(/\r?\n|$/)
    return splice(end, end, lines.map((line) => eol + ' '.repeat(column) + line).join('')).replace(
      end === 0 ? /^\r?\n/ : '',
      '',
    )
  }
  const parent = path.length === 1 ? document.contents : document.getIn(path.slice(0, -1), true)
  const key = path.at(-1)
  const pairOf = (map: unknown, name: unknown): Pair | undefined =>
    isMap(map) ? map.items.find((pair) => isScalar(pair.key) && pair.key.value === name) : undefined

  if (typeof key === 'number') {
    const pairs = Object.entries(value as Values).map((entry) => lineOf(...entry))
    const block = pairs.map((line, i) => (i === 0 ? '- ' : '  ') + line)
    const [list, last] = [parent as YAMLSeq, isSeq(parent) ? parent.items.at(-1) : undefined]
    if (isSeq(parent) && list.flow) {
      const at = last ? endOf(last) : startOf(list) + 1
      return splice(at, at, `${last ? ', ' : ''}{ ${pairs.join(', ')} }`)
    }
    if (last) return linesAfter(endOf(last), columnOf(startOf(list)), block)
    const empty = pairOf(document.contents, 'routes')
    return empty
      ? linesAfter(endOf(empty.key), 2, block)
      : linesAfter(text.trimEnd().length, 0, ['routes:', ...block.map((line) => `  ${line}`)])
  }

  const line = value === undefined ? '' : lineOf(key as string, value)
  const pair = pairOf(parent, key)
  if (pair) {
    const [start, end] = [startOf(pair.key), endOf(pair.value ?? pair.key)]
    if (/[#&$]/.test(text.slice(start, end)))
      throw new SetupError(`${path.join('.')} has a comment, an anchor or a variable in it. Change it by hand.`)
    const rest = line === '' ? /^[ \t]*(,|\r?\n)?/.exec(text.slice(end))?.[0].length : 0
    return splice(start, end + (rest ?? 0), line)
  }
  const map = parent as YAMLMap | null
  if (map?.flow) return splice(startOf(map) + 1, startOf(map) + 1, ` ${line},`)
  // After the last of the simple settings that the mapping begins with, so that it stands above the routes.
  const firstOther =
    map?.items?.findIndex((each) => !isScalar(each.value) && !(each.value as YAMLSeq | null)?.flow) ?? -1
  const previous = map?.items?.at(firstOther > 0 ? firstOther - 1 : -1)
  if (!previous) return linesAfter(text.trimEnd().length, 0, [line])
  return linesAfter(endOf(previous.value ?? previous.key), columnOf(startOf(previous.key)), [line])
}
