// Reads files as editors save them.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import type { CST, Document } from 'yaml'
import { runNow, type Steps } from '../singleflight/steps.js'
import { codeOf, messageOf, SetupError } from './error.js'

const READ_FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
}

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with a line feed. */
export function readText(path: string, source: string): string {
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new SetupError(`${source}: cannot read ${path}: ${READ_FAULTS[codeOf(error) ?? ''] ?? messageOf(error)}.`)
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes)
  if (text.includes('\0')) throw new SetupError(`${source}: ${path} is not text in UTF-8 or UTF-16.`)
  return (
    text
      .replace(/\r\n?/g, '\n')
      // What word processors, web pages and DOS leave behind. No setting has a use for these characters.
      .replace(/[\u00a0\u202f]/g, ' ')
      .replace(/[\ufeff\u200b]/g, '')
      .replace(/\cZ\s*$/, '')
  )
}

export function encodingOf(bytes: Buffer): string {
  // Without a mark, the zero byte of a first ASCII character shows the byte order.
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)) return 'utf-16le'
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return 'utf-16be'
  return 'utf-8'
}

/** Loaded on first use, so that a proxy with no config file does not pay for it. */
export function yaml(): typeof import('yaml') {
  return createRequire(import.meta.url)('yaml')
}

/** JSON is YAML too. An error gives the line but never quotes it, since it may hold a secret. */
export function parseYaml(text: string, source: string): unknown {
  return runNow(parseYamlInSteps(text, source))
}

export function* parseYamlInSteps(text: string, source: string): Steps<unknown> {
  // The parser would name another cause for these.
  const stray = text.split('\n').findIndex((line) => /^\s*(\/\/|\/\*|```)/.test(line))
  if (stray !== -1) throw new SetupError(`${source}, line ${stray + 1}: only # starts a comment; take this line out.`)
  const { Composer, Lexer, LineCounter, Parser, visit } = yaml()
  const lineCounter = new LineCounter()
  const parser = new Parser(lineCounter.addNewLine)
  const tokens: CST.Token[] = []
  lineCounter.addNewLine(0)
  for (const lexeme of new Lexer().lex(text)) {
    tokens.push(...parser.next(lexeme))
    if (lexeme === '\n') yield
  }
  const [first, second] = new Composer({ merge: true }).compose([...tokens, ...parser.end()], true, text.length)
  // Even an empty text gives one.
  const document = first as Document.Parsed
  const another = second && {
    pos: second.range,
    message: 'a second document begins here, and a file may have only one',
  }
  const [fault] = [...document.errors, ...(another ? [another] : []), ...document.warnings]
  yield
  if (fault) {
    const { line, col } = lineCounter.linePos(fault.pos[0])
    const hint = text.split('\n')[line - 1]?.includes('${') ? ' Inside [ ] or { }, put quotes around a variable.' : ''
    throw new SetupError(`${source}, line ${line}, column ${col}: ${fault.message.split(/: |\n/)[0]}.${hint}`)
  }
  // A token or a name may look like a number, and must keep its zeros and all its digits.
  visit(document, {
    Scalar(_key, node) {
      if (typeof node.value === 'number' && node.source && String(node.value) !== node.source) node.value = node.source
    },
  })
  try {
    return document.toJS()
  } catch (error) {
    throw new SetupError(`${source}: ${messageOf(error).split(': ')[0]}. Quote values that start with *.`)
  }
}
