import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { tmpdir } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { findTool } from '../../scripts/test-tools.js'
import { accepts, connect, freePort } from './client.js'

/** A redis-server of our own, on loopback, which keeps nothing on disk. */
export async function spawnRedis({ port, args = [] } = {}) {
  port ??= await freePort()
  const child = spawn(
    findTool('redis-server'),
    ['--bind', '127.0.0.1', '--port', port, '--save', '', '--dir', tmpdir(), ...args],
    { stdio: 'ignore' },
  )
  const exited = once(child, 'exit')
  while (!(await accepts(port))) {
    if (child.exitCode !== null) throw new Error('redis-server did not start')
    await sleep(10)
  }
  const stop = () => {
    child.kill('SIGKILL')
    return exited
  }
  const url = `redis://127.0.0.1:${port}`
  /** Gives the reply as it is on the wire. */
  const command = (text) => {
    const connection = connect(url)
    connection.write(`${text}\r\nQUIT\r\n`)
    return connection.closed
  }
  return { port, url, child, stop, command }
}
