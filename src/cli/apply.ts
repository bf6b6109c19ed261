// `advice --apply`. Invariant: the user's file is either untouched, or replaced in one step by one that has been checked.

import { randomUUID } from 'node:crypto'
import {
  accessSync,
  chmodSync,
  chownSync,
  constants,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { resolve } from 'node:path'
import { createInterface } from 'node:readline/promises'
import { isDeepStrictEqual } from 'node:util'
import type { Advice } from '../advice/advice.js'
import { type Config, withAdvice } from '../advice/changes.js'
import { MASK } from '../config/addresses.js'
import { edited } from '../config/edit.js'
import { messageOf, SetupError } from '../config/error.js'
import { isMapping } from '../config/kind.js'
import { mergeLayers } from '../config/resolve.js'
import { configNameIn, readLayers, type Sources } from '../config/sources.js'
import { encodingOf, parseYaml } from '../config/text.js'

export async function apply(sources: Sources, advice: readonly Advice[], includesAll: boolean): Promise<void> {
  const name = configNameIn(sources) as string
  const path = realpathSync(resolve(sources.directory, name))
  const bytes = readFileSync(path)
  const { text, encode } = decode(bytes)
  const before = (parseYaml(text, name) ?? {}) as Config
  const after = withAdvice(before, await accepted(advice, includesAll))
  if (isDeepStrictEqual(before, after)) console.log(`${name} already has all that is advised.`)
  else {
    const next = edited(text, before, after)
    console.log(masked(differenceBetween(text, next), before))
    if (!isDeepStrictEqual(parsed(next), after))
      throw new SetupError(
        `${name} is written in a way that this command cannot edit, and is unchanged. Make the change by hand.`,
      )
    replace(path, name, bytes, encode(next), sources)
    console.log(`\nChanged ${name}. Send the proxy SIGHUP to reload it.`)
  }
  if (advice.some(({ reason }) => reason === 'route') && before.coalesce === undefined)
    console.log('The trial is set by a flag or a variable. Restart the proxy without it.')
}

async function accepted(advice: readonly Advice[], includesAll: boolean): Promise<Advice[]> {
  const items = advice.filter(({ confirm }) => confirm === null || includesAll)
  const questions = advice.filter((item) => !items.includes(item))
  if (questions.length === 0) return items
  if (!process.stdin.isTTY) {
    console.log(
      `Questions are asked on a terminal. Left out:\n${questions.map(({ confirm }) => `  ${confirm}\n`).join('')}`,
    )
    return items
  }
  const terminal = createInterface({ input: process.stdin, output: process.stdout })
  terminal.on('SIGINT', () => process.exit(130))
  for (const item of questions) {
    const answer = await terminal.question(
      `${item.summary} That is about ${item.fetches} fetches.\nRisk: ${item.risk}\n${item.confirm} [y/N] `,
    )
    if (/^y(es)?$/i.test(answer.trim())) items.push(item)
  }
  terminal.close()
  return items
}

/** Bytes that are not ASCII pass through as they are, whatever their encoding. */
function decode(bytes: Buffer): { text: string; encode(text: string): Buffer } {
  const encoding = encodingOf(bytes)
  const inOrder = (buffer: Buffer): Buffer => (encoding === 'utf-16be' ? Buffer.from(buffer).swap16() : buffer)
  const form = encoding === 'utf-8' ? 'latin1' : 'utf16le'
  const [, mark = '', text = ''] = /^(\ufeff|\xef\xbb\xbf)?(.*)$/s.exec(inOrder(bytes).toString(form)) ?? []
  return { text, encode: (next) => inOrder(Buffer.from(mark + next, form)) }
}

function parsed(text: string): unknown {
  try {
    return parseYaml(text, '')
  } catch {
    return undefined
  }
}

function differenceBetween(before: string, after: string): string {
  const [old, lines] = [before.split(/\r?\n/), [] as string[]]
  let at = 0
  for (const [i, line] of after.split(/\r?\n/).entries()) {
    // Edits are small, so a line that stays is among the next few.
    const skipped = old.slice(at, at + (line.trim() ? 8 : 1)).indexOf(line)
    if (skipped === -1) lines.push(`${i + 1}: + ${line}`)
    else lines.push(...old.slice(at, at + skipped).map((gone) => `${i + 1}: - ${gone}`))
    at += skipped + 1
  }
  return [...lines, ...old.slice(at).map((gone) => `end: - ${gone}`)].join('\n')
}

/** A new route repeats its parent's request headers. A value may be quoted in any way, so the rest of its line goes. */
function masked(lines: string, config: Config): string {
  const maps = [config, ...(Array.isArray(config.routes) ? config.routes : [])].map((each) => each.requestHeaders)
  const names = maps.filter(isMapping).flatMap((map) => Object.keys(map).map((name) => name.replace(/\W/g, '.')))
  return lines
    .replace(/((?:adminToken|redisUrl)"?:\s*)("[^"]*"|[^\n,}]*)/g, `$1${MASK}`)
    .replace(new RegExp(`((?:${['requestHeaders', ...names].join('|')})["']?: *)\\S.*`, 'g'), `$1${MASK}`)
}

function replace(path: string, name: string, old: Buffer, bytes: Buffer, sources: Sources): void {
  const draft = `${path}.${randomUUID()}.tmp`
  try {
    accessSync(path, constants.W_OK)
    const { mode, uid, gid } = statSync(path)
    writeFileSync(draft, bytes, { flag: 'wx', mode: 0o600, flush: true })
    chownSync(draft, uid, gid)
    chmodSync(draft, mode)
    // The proxy may have its upstream from a flag.
    const upstream = { values: { upstream: 'upstream.invalid' }, sourceOf: String }
    mergeLayers([upstream, ...readLayers({ ...sources, flags: { ...sources.flags, config: draft } })])
    if (!readFileSync(path).equals(old)) throw new Error('somebody else has changed it meanwhile')
    renameSync(draft, path)
  } catch (error) {
    rmSync(draft, { force: true })
    throw new SetupError(
      `${name} is unchanged, because it could not be replaced: ${messageOf(error).replaceAll(draft, name)}.`,
    )
  }
}
