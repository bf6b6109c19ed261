import { createRequire } from 'node:module'
import { isatty } from 'node:tty'
import type { FastifyBaseLogger } from 'fastify'
import { pino } from 'pino'
import type { Settings } from '../config/schema.js'
import { LogOutput } from './log-output.js'

/** pino's, or in the plugin whatever the app logs with. */
export type Log = FastifyBaseLogger

/** How long a log that takes nothing may hold up the end of the process. */
const FLUSH_TIME = 1000
const LAST_WRITE_TIME = 200

const outputs: Partial<Record<1 | 2, LogOutput>> = {}
let prettify: ((line: string) => string) | false | undefined

function outputTo(fd: 1 | 2): LogOutput {
  outputs[fd] ??= new LogOutput(fd)
  return outputs[fd]
}

export function createLog(level: Settings['logLevel']): Log {
  const options = {
    level,
    base: { pid: process.pid },
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  }
  return pino(options, { write: (line) => writeLines(1, line) })
}

/** JSON lines on standard output become readable ones where that is a terminal. */
export function writeLines(fd: 1 | 2, lines: string): void {
  prettify ??=
    isatty(1) &&
    (createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty')).prettyFactory({
      singleLine: true,
      ignore: 'pid',
    })
  outputTo(fd).write(prettify && fd === 1 ? lines.slice(0, -1).split('\n').map(prettify).join('') : lines)
}

export function droppedLines(): number {
  return Object.values(outputs).reduce((sum, { dropped }) => sum + dropped, 0)
}

export async function flushLog(): Promise<void> {
  await Promise.all(Object.values(outputs).map((output) => output.flush(FLUSH_TIME)))
}

/** Node would wait for ever for a write to a stopped terminal, a hung disk or a blocking pipe. Only a signal ends that. */
export function exitNow(code: number): void {
  const exit = (): void => {
    if (Object.values(outputs).some(({ isBlocked }) => isBlocked)) process.kill(process.pid, 'SIGKILL')
    process.exit(code)
  }
  void Promise.all(Object.values(outputs).map((output) => output.flush(LAST_WRITE_TIME))).then(exit)
}
