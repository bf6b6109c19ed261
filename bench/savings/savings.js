// The share of fetches that the proxy saves between real clients and real servers.
//
// A stack's `start` gives its server's port, and `open`, which makes its clients for a proxy's URL. Their `burst` sends
// them all at once, and gives what each got and what it should have got. `prepare` is not counted, and
// `probe` is only checked. `fetches` counts the dear ones, where not all are.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { isDeepStrictEqual } from 'node:util'
import { freePort } from '../../test/support/client.js'
import { runCommand, spawnProxy } from '../../test/support/command.js'
import { scratch } from '../processes.js'
import { printTable } from '../table.js'
import { apollo, apolloPersisted } from './apollo.js'
import { django } from './django.js'
import { crossOrigin, sameOrigin } from './express.js'
import { prometheus } from './prometheus.js'
import { teams } from './teams.js'

const STACKS = [sameOrigin, crossOrigin, apollo, apolloPersisted, django, prometheus, teams]
const DELAY = 250
const BURSTS = 3

/** Stands before the server, makes it slow, and counts what reaches it. */
async function startDelay(port) {
  const delay = { fetches: 0 }
  const server = createServer((req, res) => {
    delay.fetches++
    const { method, url: path, rawHeaders: headers } = req
    const onward = request({ host: '127.0.0.1', port, method, path, headers, agent: false }, (answer) =>
      setTimeout(() => answer.pipe(res.writeHead(answer.statusCode, answer.rawHeaders)), DELAY),
    )
    req.pipe(onward.on('error', () => res.destroy()))
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return Object.assign(delay, { url: `127.0.0.1:${server.address().port}` })
}

async function measure(clients, delay, proxy) {
  const total = { requests: 0, fetches: 0, needed: 0, wrong: 0 }
  const fetched = clients.fetches ?? (() => delay.fetches)
  for (let n = 0; n < BURSTS; n++) {
    await clients.prepare?.()
    const [requests, fetches] = [await proxy.metric('requests_total'), fetched()]
    const answers = await clients.burst()
    total.requests += (await proxy.metric('requests_total')) - requests
    total.fetches += fetched() - fetches
    total.needed += new Set(answers.map(({ expected }) => JSON.stringify(expected))).size + (clients.preflights ?? 0)
    answers.push(...((await clients.probe?.()) ?? []))
    total.wrong += answers.filter(({ got, expected }) => !isDeepStrictEqual(got, expected)).length
  }
  const saved = (fetches) => 100 * (1 - fetches / total.requests)
  return { saved: saved(total.fetches), best: saved(total.needed), wrong: total.wrong, fetches: total.fetches / BURSTS }
}

async function rowOf(stack) {
  const server = await stack.start()
  const delay = await startDelay(server.port)
  const ports = { port: await freePort(), adminPort: await freePort() }
  let proxy = await spawnProxy({ ...ports, upstream: delay.url, preserveHost: true })
  const clients = await server.open(proxy.url)
  const installed = await measure(clients, delay, proxy)

  const config = `${scratch}/advised-${ports.port}.yaml`
  const { stdout } = await runCommand(['advice', '--yaml', '--all', `--admin-port=${ports.adminPort}`])
  writeFileSync(config, stdout)
  await proxy.stop()
  proxy = await spawnProxy({ ...ports, config, ...stack.settings })
  const advised = await measure(clients, delay, proxy)
  console.log(`\n# ${stack.name}\n${stdout.replace(/^\s*(#.*|upstream:.*)?\n/gm, '').trimEnd()}`)

  await Promise.all([clients.close?.(), proxy.stop(), server.stop()])
  const wrong = installed.wrong + advised.wrong
  return {
    name: stack.name,
    installed: installed.saved,
    advised: advised.saved,
    best: advised.best,
    burstFetches: advised.fetches,
    wrong,
  }
}

export async function savings({ only }) {
  const rows = []
  for (const stack of STACKS.filter(({ name }) => name.includes(only))) rows.push(await rowOf(stack))
  printTable(`fetches saved, in ${BURSTS} bursts before an origin that takes ${DELAY} ms`, rows)
}
