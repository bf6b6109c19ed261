import { tmpdir } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { findTool } from '../../scripts/test-tools.js'
import { accepts, connect, freePort } from './client.js'
import { spawnOwned } from './processes.js'

/** A redis-server of our own, on loopback, which keeps nothing on disk. */
export async function spawnRedis({ port, args = [] } = {}) {
  port ??= await freePort()
  const { child, stop } = spawnOwned(
    findTool('redis-server'),
    [
      '--bind',
      '127.0.0.1',
      '--port',
      port,
      '--save',
      '',
      '--dir',
      tmpdir(),
      '--dbfilename',
      `singleflight-${port}.rdb`,
      '--repl-diskless-load',
      'swapdb',
      ...args,
    ],
    { stdio: 'ignore' },
  )
  while (!(await accepts(port))) {
    if (child.exitCode !== null) throw new Error('redis-server did not start')
    await sleep(10)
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
