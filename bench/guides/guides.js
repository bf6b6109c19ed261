// Each config of docs/guides.md before real software of its kind, on steady traffic from users who read and write.
//
// A job's `start` gives `origins`, which maps the guide's addresses to the software's ports, and `open`, which prepares
// its users. That gives `visit`, which throws at a wrong answer, and `finish`, which throws at what only the end shows.
import { setTimeout as sleep } from 'node:timers/promises'
import { seeded } from '../../test/simulator/random.js'
import { freePort } from '../../test/support/client.js'
import { printTable } from '../table.js'
import { atRandomTimes, DELAY, startCounter } from '../traffic.js'
import { apollo } from './apollo.js'
import { clientsOf } from './clients.js'
import { gateway, microcache, sidecar } from './django.js'
import { ethereum } from './ethereum.js'
import { exporter } from './exporter.js'
import { crud, fastify } from './express.js'
import { gitea } from './gitea.js'
import { oauth } from './oauth.js'
import { startGuide } from './page.js'
import { registry } from './registry.js'

const JOBS = [sidecar, gateway, crud, gitea, microcache, oauth, exporter, registry, apollo, ethereum, fastify]
const SECONDS = 15

async function measure(job) {
  const { guide, software, rate, seconds = SECONDS } = job
  const port = await freePort()
  // Programs that cannot count their own requests send them through this.
  const front = await startCounter(port, 0)
  const server = await job.start(front)
  const counters = {}
  for (const [address, origin] of Object.entries(server.origins)) counters[address] = await startCounter(origin)
  const behind = Object.values(counters)
  const addresses = Object.fromEntries(Object.entries(counters).map(([address, { url }]) => [address, url]))
  const proxy = await startGuide(job, port, addresses)
  const clients = clientsOf(proxy, front)

  const [random, faults] = [seeded(1), []]
  const checked = async (work) => {
    try {
      return await work()
    } catch ({ message }) {
      faults.push(message.replace(/\s+/g, ' ').slice(0, 200))
    }
  }
  const users = await checked(() => server.open({ url: proxy.url, fetchAs: clients.fetchAs, random, behind }))
  for (const counter of [front, ...behind]) Object.assign(counter, { fetches: 0, bytes: 0 })
  if (users?.visit) await atRandomTimes({ rate, seconds }, random, () => checked(users.visit))
  else if (users) await sleep(1000 * seconds)
  const saved = (what) => 100 * (1 - behind.reduce((sum, counter) => sum + counter[what], 0) / front[what])
  const counts = { asked: front.fetches, saved: saved('fetches'), bytesSaved: saved('bytes') }
  await checked(() => users?.finish?.())
  await clients.close()
  await proxy.stop()
  await server.stop()

  const complaints = [...new Set(faults)].slice(0, 5)
  if (!(counts.saved > 0)) complaints.push('No fetch was saved.')
  for (const complaint of complaints) console.error(`${guide}, ${software}: ${complaint}`)
  if (complaints.length > 0) process.exitCode = 1
  return { name: guide, software, ...counts, wrong: faults.length }
}

export async function guides({ only }) {
  const jobs = JOBS.filter(({ guide, software }) => `${guide} ${software}`.toLowerCase().includes(only.toLowerCase()))
  const rows = []
  for (const job of jobs) {
    if (job.lacks?.()) console.log(`${job.guide}, ${job.software}: left out for want of ${job.lacks()}.`)
    else rows.push(await measure(job))
  }
  if (rows.length === 0) throw new Error(`No guide that can run here matches "${only}".`)
  printTable(`the guides on steady traffic, ${DELAY} ms from the origin`, rows)
}
