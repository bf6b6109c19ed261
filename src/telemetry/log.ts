import { createRequire } from 'node:module'
import { type Logger, pino } from 'pino'
import type { Settings } from '../config/schema.js'

export type Log = Logger

/** JSON lines on standard output, or readable ones where that is a terminal. */
export function createLog(level: Settings['logLevel']): Log {
  const options = {
    level,
    base: { pid: process.pid },
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  }
  if (!process.stdout.isTTY) return pino(options)
  const pretty = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty')
  return pino(options, pretty({ singleLine: true, ignore: 'pid', sync: true }))
}
