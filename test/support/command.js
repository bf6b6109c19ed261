// The built command as a process of its own.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { tmpdir } from 'node:os'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { handleOn } from './client.js'

export const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
/** Without the variables by which the developer's own settings could get in. */
export const CLEAN_ENVIRONMENT = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(SFP_|PORT$)/i.test(name)),
)

export function flagsOf(settings) {
  return Object.entries(settings).map(([key, value]) => {
    const flag = key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)
    return `--${flag}=${key === 'routes' ? JSON.stringify(value) : value}`
  })
}

/** Runs it to its end. It never rejects. */
export function runCommand(args, { env, cwd = tmpdir() } = {}) {
  const options = { cwd, env: { ...CLEAN_ENVIRONMENT, ...env }, timeout: 25_000, killSignal: 'SIGKILL' }
  return new Promise((resolve) => {
    execFile(process.execPath, [COMMAND, ...args], options, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    )
  })
}

/** Resolves when the proxy listens. `stop` kills it, and its workers exit with it. */
export async function spawnProxy(settings, { env, cwd = tmpdir(), nodeOptions = [] } = {}) {
  const child = spawn(process.execPath, [...nodeOptions, COMMAND, ...flagsOf({ port: 0, adminPort: 0, ...settings })], {
    cwd,
    env: { ...CLEAN_ENVIRONMENT, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const exited = once(child, 'exit').then(([code, signal]) => code ?? signal)
  const logs = []
  const listening = await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => {
      const entry = JSON.parse(line)
      if (logs.length < 10_000) logs.push(entry)
      if (entry.msg === 'listening') resolve(entry)
    })
    exited.then((code) => reject(new Error(`the proxy exited with ${code}`)))
  })
  const stop = () => {
    child.kill('SIGKILL')
    return exited
  }
  return {
    ...handleOn(listening),
    child,
    exited,
    logs,
    stop,
    logged: (pattern) => logs.filter(({ msg }) => pattern.test(msg)),
  }
}
