// The built command as a process of its own.
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { handleOn } from './client.js'
import { spawnOwned } from './processes.js'

export const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
/** Without the variables by which the developer's own settings could get in. */
export const CLEAN_ENVIRONMENT = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(SFP_|PORT$)/i.test(name)),
)

export function flagsOf(settings) {
  return Object.entries(settings).map(([key, value]) => {
    const flag = key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)
    return `--${flag}=${/^(routes|requestHeaders|responseHeaders)$/.test(key) ? JSON.stringify(value) : value}`
  })
}

/** Runs it to its end. It never rejects. */
export async function runCommand(args, { env, cwd = tmpdir() } = {}) {
  const { child, exited } = spawnOwned(process.execPath, [COMMAND, ...args], {
    cwd,
    env: { ...CLEAN_ENVIRONMENT, ...env },
  })
  const [stdout, stderr] = await Promise.all([child.stdout, child.stderr].map((stream) => text(stream)))
  return { code: await exited, stdout, stderr }
}

export function workersOf({ child: { pid } }) {
  return readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ').map(Number)
}

/** Resolves when the proxy listens. `stop` kills it and its workers. */
export async function spawnProxy(settings, { env, cwd = tmpdir(), nodeOptions = [] } = {}) {
  const { child, exited, stop } = spawnOwned(
    process.execPath,
    [...nodeOptions, COMMAND, ...flagsOf({ port: 0, adminPort: 0, ...settings })],
    {
      cwd,
      env: { ...CLEAN_ENVIRONMENT, ...env },
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  )
  const logs = []
  const listening = await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => {
      const entry = JSON.parse(line)
      if (logs.length < 10_000) logs.push(entry)
      if (entry.msg === 'listening') resolve(entry)
    })
    exited.then((code) => reject(new Error(`the proxy exited with ${code}`)))
  })
  return {
    ...handleOn(listening),
    child,
    exited,
    logs,
    stop,
    logged: (pattern) => logs.filter(({ msg }) => pattern.test(msg)),
  }
}
