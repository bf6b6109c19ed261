// The share of fetches that the proxy saves between real clients and real servers.
//
// A stack's `start` gives its server's port, and `open`, which makes its clients for a proxy's URL. Their `burst` sends
// them all at once, and gives what each `got`, what it `expected` and, for a browser, its `language`. `prepare` comes
// between bursts and is not counted. `probe` follows each burst and is only checked. `fetches` counts the dear ones,
// where not all are.
import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { isDeepStrictEqual } from 'node:util'
import { freePort } from '../../test/support/client.js'
import { spawnProxy } from '../../test/support/command.js'
import { printTable } from '../table.js'
import { apollo, apolloPersisted } from './apollo.js'
import { django } from './django.js'
import { elasticsearch, opensearch } from './elasticsearch.js'
import { ethers, viem } from './ethereum.js'
import { crossOrigin, sameOrigin } from './express.js'
import { git } from './git.js'
import { mcp } from './mcp.js'
import { nextIds, nextPage, nextPageInside } from './next.js'
import { openai } from './openai.js'
import { prometheus } from './prometheus.js'
import { teams } from './teams.js'
import { trpc } from './trpc.js'

const STACKS = [
  sameOrigin,
  crossOrigin,
  django,
  teams,
  nextPage,
  nextPageInside,
  nextIds,
  trpc,
  apollo,
  apolloPersisted,
  prometheus,
  ethers,
  viem,
  mcp,
  git,
  openai,
  elasticsearch,
  opensearch,
]
const DELAY = 250
const LATER_BURSTS = 2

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

async function countBurst(clients, delay, proxy) {
  const fetched = clients.fetches ?? (() => delay.fetches)
  const before = { requests: await proxy.metric('requests_total'), fetches: fetched() }
  const answers = await clients.burst()
  const requests = (await proxy.metric('requests_total')) - before.requests
  const fetches = fetched() - before.fetches
  // One answer can take several requests, such as the three of a clone. A preflight is the same for all.
  const { preflights = 0 } = clients
  const requestsEach = requests / answers.length - preflights
  const needed = (keyOf) => new Set(answers.map((one) => JSON.stringify(keyOf(one)))).size * requestsEach + preflights
  const checked = [...answers, ...((await clients.probe?.()) ?? [])]
  return {
    requests,
    fetches,
    needed: needed(({ expected }) => expected),
    neededByLanguage: needed(({ expected, language }) => [expected, language]),
    wrong: checked.filter(({ got, expected }) => !isDeepStrictEqual(got, expected)).length,
  }
}

async function measure(clients, delay, proxy) {
  const first = await countBurst(clients, delay, proxy)
  const later = []
  while (later.length < LATER_BURSTS) {
    await clients.prepare?.()
    later.push(await countBurst(clients, delay, proxy))
  }
  const sum = (bursts, key) => bursts.reduce((total, burst) => total + burst[key], 0)
  const saved = (bursts, key) => 100 * (1 - sum(bursts, key) / sum(bursts, 'requests'))
  return {
    first: saved([first], 'fetches'),
    later: saved(later, 'fetches'),
    best: saved(later, 'needed'),
    bestByLanguage: saved(later, 'neededByLanguage'),
    wrong: sum([first, ...later], 'wrong'),
    counts: [first, ...later].map(({ fetches, requests }) => `${fetches}/${requests}`).join(' '),
  }
}

async function rowOf(stack) {
  const server = await stack.start()
  const delay = await startDelay(server.port)
  const ports = { port: await freePort(), adminPort: await freePort() }
  const common = { ...ports, upstream: delay.url, preserveHost: true, trustProxy: '127.0.0.1', ...stack.settings }
  let proxy
  let clients
  /** Each phase has a new proxy on the same ports, so that the clients can stay. */
  const phase = async (settings) => {
    await proxy?.stop()
    proxy = await spawnProxy({ ...common, ...settings })
    clients ??= await server.open(proxy.url)
    return measure(clients, delay, proxy)
  }
  // This one comes first, so that its first burst finds the clients and the server as cold as the proxy.
  const { counts, ...auto } = await phase({ auto: true })
  const plain = await phase({})
  await Promise.all([clients.close?.(), proxy.stop(), server.stop()])

  console.log(`${stack.name}: fetches/requests ${counts}, and without --auto ${plain.counts}`)
  if (plain.wrong > 0 && !stack.needsVerify) process.exitCode = 1
  return { name: stack.name, ...auto, withoutAuto: plain.later, wrongWithoutAuto: plain.wrong }
}

export async function savings({ only }) {
  const isTag = STACKS.some(({ tag }) => tag === only)
  const stacks = STACKS.filter(({ name, tag }) => (isTag ? tag === only : name.includes(only)))
  if (stacks.length === 0) throw new Error(`No stack has "${only}" as its tag or in its name.`)
  const rows = []
  for (const stack of stacks) {
    const lacking = stack.lacks?.()
    if (lacking) console.log(`${stack.name}: left out for want of ${lacking}.`)
    else rows.push(await rowOf(stack))
  }
  if (rows.length === 0) return
  printTable(
    `fetches saved, in a first burst and ${LATER_BURSTS} later ones, before an origin that takes ${DELAY} ms`,
    rows,
  )
}
