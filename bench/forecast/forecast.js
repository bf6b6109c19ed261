// What advice foretells from a trial on steady traffic, against what a yes to every question then saves.
//
// An app's `start` gives its port, and `visit`, which makes one visit through a URL and tells whether it got the right
// answers. Visits come at random times, `rate` a second for `seconds`. `byHand` is the best config that we know for it.
import { writeFileSync } from 'node:fs'
import { Agent } from 'node:http'
import { seeded } from '../../test/simulator/random.js'
import { send } from '../../test/support/client.js'
import { runCommand, spawnProxy } from '../../test/support/command.js'
import { scratch } from '../processes.js'
import { printTable } from '../table.js'
import { atRandomTimes, DELAY, startCounter } from '../traffic.js'
import { gitea } from './gitea.js'
import { registry } from './registry.js'
import { busyShop, shop } from './shop.js'

const APPS = [shop, { ...shop, name: `${shop.name}, two workers`, settings: { workers: 2 } }, busyShop, gitea, registry]

async function run({ rate, seconds = 30 }, { visit }, counter, proxy, seed) {
  const [random, agent] = [seeded(seed), new Agent({ keepAlive: true })]
  const got = { requests: 0, bytes: 0 }
  const ask = async (target, options) => {
    const answer = await send(proxy.url, target, { agent, ...options })
    got.requests++
    got.bytes += answer.bytes.length
    return answer
  }
  Object.assign(counter, { fetches: 0, bytes: 0 })
  const visits = await atRandomTimes({ rate, seconds }, random, () => visit(ask, random))
  const wrong = visits.filter((isRight) => !isRight).length
  agent.destroy()
  return { saved: 100 * (1 - counter.fetches / got.requests), bytes: 100 * (1 - counter.bytes / got.bytes), wrong }
}

async function measure(app) {
  const server = await app.start()
  const counter = await startCounter(server.port)
  const config = `${scratch}/forecast.yaml`
  const common = { upstream: counter.url, preserveHost: true, trustProxy: '127.0.0.1', ...app.settings }
  const under = async (settings, seed, then) => {
    const proxy = await spawnProxy({ ...common, ...settings })
    const result = { ...(await run(app, server, counter, proxy, seed)), ...(await then?.(proxy)) }
    await proxy.stop()
    return result
  }
  writeFileSync(config, 'coalesce: false\n')
  const trial = await under({ config }, 1, async (proxy) => {
    const port = `--admin-port=${new URL(proxy.adminUrl).port}`
    const report = JSON.parse((await proxy.admin('/advice')).text)
    await runCommand(['advice', '--apply', '--all', '--config', config, port])
    return report
  })
  const offers = trial.advice.filter(({ setting }) => setting)
  console.log(`${app.name}:\n${offers.map(({ summary, confirm }) => `  ${summary} ${confirm ?? ''}`).join('\n')}`)
  const [auto, advised, byHand] = [
    await under({ auto: true }, 2),
    await under({ config }, 2),
    await under(app.byHand, 2),
  ]
  await server.stop()
  return {
    name: app.name,
    underAuto: auto.saved,
    questions: offers.filter(({ confirm }) => confirm).length,
    foretold: (100 * trial.total.savedWithQuestions) / trial.total.requests,
    answered: advised.saved,
    byHand: byHand.saved,
    bytesAnswered: advised.bytes,
    bytesByHand: byHand.bytes,
    wrong: trial.wrong + auto.wrong + advised.wrong + byHand.wrong,
  }
}

export async function forecast({ only }) {
  const rows = []
  for (const app of APPS.filter(({ name }) => name.includes(only))) {
    if (app.lacks?.()) console.log(`${app.name}: left out for want of ${app.lacks()}.`)
    else rows.push(await measure(app))
  }
  if (rows.length > 0) printTable(`fetches saved after a trial on steady traffic, ${DELAY} ms from the origin`, rows)
}
