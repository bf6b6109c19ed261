import { createRequire } from 'node:module'
import type { FastifyBaseLogger } from 'fastify'
import { pino } from 'pino'
import type { Settings } from '../config/schema.js'

/** pino's, or in the plugin whatever the app logs with. */
export type Log = FastifyBaseLogger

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
