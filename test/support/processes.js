// Every program that a test starts goes through here, so that none outlives a test that fails or times out.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { findTool } from '../../scripts/test-tools.js'

const running = new Set()
/** On Linux it also ends a program whose test runner is killed outright. */
const SETPRIV = findTool('setpriv')

/** Starts it in a process group of its own. `stop` ends the whole group, frozen members included. */
export function spawnOwned(command, args, options) {
  const [file, ...rest] = [...(SETPRIV ? [SETPRIV, '--pdeathsig', 'KILL'] : []), command, ...args]
  const child = spawn(file, rest, { ...options, detached: true })
  const exited = once(child, 'exit').then(([code, signal]) => code ?? signal)
  const stop = () => {
    try {
      if (running.delete(stop)) process.kill(-child.pid, 'SIGKILL')
    } catch {
      // It has ended by itself.
    }
    return exited
  }
  running.add(stop)
  return { child, exited, stop }
}

export function stopAll() {
  return Promise.all([...running].map((stop) => stop()))
}

process.on('exit', stopAll)
