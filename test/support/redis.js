import { writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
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

/** A sentinel on loopback that watches the primary at `primaryPort` as `main`. It rewrites its file in `folder`. */
export async function spawnSentinel({ folder, primaryPort, port, lines = [] }) {
  port ??= await freePort()
  const file = join(folder, `sentinel-${port}.conf`)
  const watch = [
    `monitor main 127.0.0.1 ${primaryPort} 1`,
    'down-after-milliseconds main 1000',
    'failover-timeout main 3000',
  ]
  writeFileSync(
    file,
    ['bind 127.0.0.1', `port ${port}`, ...watch.map((line) => `sentinel ${line}`), ...lines, ''].join('\n'),
  )
  const { child, stop } = spawnOwned(findTool('redis-server'), [file, '--sentinel'], { stdio: 'ignore', cwd: folder })
  while (!(await accepts(port))) {
    if (child.exitCode !== null) throw new Error('the sentinel did not start')
    await sleep(10)
  }
  return { port, child, stop }
}
