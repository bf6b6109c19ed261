// The share of fetches that the proxy saves between real clients and real servers.
//
// A stack's `start` gives its server's port, and `open`, which makes its clients for a proxy's URL. Their `burst` sends
// them all at once, and gives what each `got`, what it `expected` and, for a browser, its `language`. `prepare` comes
// between bursts and is not counted. `probe` follows each burst and is only checked. `fetches` counts the dear ones,
// where not all are.
import { once } from 'node:events'
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { freePort } from '../../test/support/client.js'
import { runCommand, spawnProxy } from '../../test/support/command.js'
import { scratch, waitFor } from '../processes.js'
import { printTable } from '../table.js'
import { apollo, apolloPersisted, urql } from './apollo.js'
import { django } from './django.js'
import { elasticsearch, opensearch } from './elasticsearch.js'
import { ethers, viem } from './ethereum.js'
import { crossOrigin, sameOrigin } from './express.js'
import { git } from './git.js'
import { mcp } from './mcp.js'
import { nextCampaigns, nextIds, nextPage, nextPageInside } from './next.js'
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
  nextCampaigns,
  nextIds,
  trpc,
  apollo,
  apolloPersisted,
  urql,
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

/** `run` gets a function that starts a proxy before the stack, and one that measures the latest. */
async function withStack(stack, run) {
  const server = await stack.start()
  const delay = await startDelay(server.port)
  const ports = { port: await freePort(), adminPort: await freePort() }
  const common = { ...ports, upstream: delay.url, preserveHost: true, trustProxy: '127.0.0.1', ...stack.settings }
  let proxy
  let clients
  // Each new proxy has the same ports, so that the clients can stay.
  const start = async (settings) => {
    await proxy?.stop()
    proxy = await spawnProxy({ ...common, ...settings })
    clients ??= await server.open(proxy.url)
    return proxy
  }
  const row = await run(start, () => measure(clients, delay, proxy))
  await Promise.all([clients.close?.(), proxy.stop(), server.stop()])
  return { name: stack.name, ...row }
}

async function underAuto(stack, start, measure) {
  // This one comes first, so that its first burst finds the clients and the server as cold as the proxy.
  const { counts, ...auto } = await start({ auto: true }).then(measure)
  const plain = await start({}).then(measure)
  console.log(`${stack.name}: fetches/requests ${counts}, and without --auto ${plain.counts}`)
  if (plain.wrong > 0 && !stack.needsVerify) process.exitCode = 1
  return { ...auto, withoutAuto: plain.later, wrongWithoutAuto: plain.wrong }
}

/** As a new user would: a trial, `advice --apply` and a reload. Once with no to every question, and once with yes. */
async function afterTrial(stack, start, measure) {
  const [config, answered] = [`${scratch}/trial.yaml`, `${scratch}/answered.yaml`]
  for (const file of [config, answered]) writeFileSync(file, 'coalesce: false\n')
  const proxy = await start({ config })
  let reloads = 0
  // A reload resets advice's figures, so each run has the same requests in them: those of the bursts, and the writes between.
  const reloadAndMeasure = async () => {
    proxy.child.kill('SIGHUP')
    reloads++
    await waitFor('the reload', async () => (await proxy.metric('reloads_total', 'ok')) === reloads)
    const { wrong } = await measure()
    // A sample is finished a moment after its fetch.
    await sleep(1000)
    const { advice, total } = JSON.parse((await proxy.admin('/advice')).text)
    return { wrong, advice, percent: (name) => (100 * total[name]) / total.requests }
  }
  // Clients of persisted queries send each document once, which no later run would have.
  await measure()
  const trial = await reloadAndMeasure()
  const questions = trial.advice.flatMap(({ confirm }) => confirm ?? [])
  const apply = (...flags) =>
    runCommand(['advice', '--apply', `--admin-port=${new URL(proxy.adminUrl).port}`, ...flags])
  await Promise.all([apply('--config', config), apply('--config', answered, '--all')])
  console.log(`${stack.name}: ${readFileSync(config, 'utf8').trim()}; ${questions.join(' ')}`)
  const live = await reloadAndMeasure()
  copyFileSync(answered, config)
  const all = questions.length > 0 ? await reloadAndMeasure() : live
  return {
    live: live.percent('saved'),
    questions: questions.length,
    foretold: trial.percent('savedWithQuestions'),
    answered: all.percent('saved'),
    wrong: live.wrong + (all === live ? 0 : all.wrong),
  }
}

export const savings = tableOf('under --auto', underAuto)
export const trial = tableOf('after a trial and advice', afterTrial)

function tableOf(title, rowOf) {
  return (options) => printRows(title, rowOf, options)
}

async function printRows(title, rowOf, { only }) {
  const isTag = STACKS.some(({ tag }) => tag === only)
  const stacks = STACKS.filter(({ name, tag }) => (isTag ? tag === only : name.includes(only)))
  if (stacks.length === 0) throw new Error(`No stack has "${only}" as its tag or in its name.`)
  const rows = []
  for (const stack of stacks) {
    const lacking = stack.lacks?.()
    if (lacking) console.log(`${stack.name}: left out for want of ${lacking}.`)
    else rows.push(await withStack(stack, (...tools) => rowOf(stack, ...tools)))
  }
  if (rows.length === 0) return
  printTable(
    `fetches saved ${title}, in a first burst and ${LATER_BURSTS} later ones, before an origin that takes ${DELAY} ms`,
    rows,
  )
}
