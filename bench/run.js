// npm run bench -- [PART ...] [--rounds N] [--peers a,b] [--commit REVISION] [--only get|post|STACK|GUIDE|SHAPE|LOAD,LOAD] [--gibibytes N]
import { spawnSync } from 'node:child_process'
import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { installTools } from '../scripts/install-tools.js'
import { advice } from './advice.js'
import { change } from './change.js'
import { buildCommit } from './commit.js'
import { download } from './download.js'
import { fleet } from './fleet.js'
import { forecast } from './forecast/forecast.js'
import { freshness } from './freshness.js'
import { auto, growth, mixed, rpc } from './growth.js'
import { guides } from './guides/guides.js'
import { hits } from './hits.js'
import { hostileBodies } from './hostile-bodies.js'
import { latency } from './latency.js'
import { memory } from './memory.js'
import { overload } from './overload.js'
import { comparisons } from './peers.js'
import { ALL_CORES, LOAD_CORE } from './processes.js'
import { quota } from './quota.js'
import { savings, trial } from './savings/savings.js'
import { sizes } from './sizes.js'
import { sizing } from './sizing.js'
import { start } from './start.js'
import { steady } from './steady.js'
import { PEERS } from './targets.js'
import { upgrade } from './upgrade.js'

const PARTS = {
  ...comparisons,
  change,
  start,
  latency,
  growth,
  sizes,
  sizing,
  mixed,
  auto,
  rpc,
  advice,
  memory,
  'hostile-bodies': hostileBodies,
  freshness,
  hits,
  download,
  fleet,
  overload,
  upgrade,
  steady,
  quota,
  savings,
  trial,
  forecast,
  guides,
}
const COUNTED = ['savings', 'trial']
const TOOLS = {
  wrk: 'wrk',
  nginx: 'nginx-light',
  varnishd: 'varnish',
  traffic_server: 'trafficserver',
  'redis-server': 'redis-server',
}
const SAVINGS_TOOLS = {
  chromium: 'chromium',
  prometheus: 'prometheus',
  git: 'git',
  gunicorn: 'gunicorn',
  'django-admin': 'python3-django',
}

const OWN_TOOLS = {
  'hostile-bodies': {},
  freshness: {},
  forecast: {},
  guides: {
    'django-admin': 'python3-django',
    'docker-registry': 'docker-registry',
    git: 'git',
    gunicorn: 'gunicorn',
    nginx: 'nginx-light',
    openssl: 'openssl',
    prometheus: 'prometheus',
    'prometheus-node-exporter': 'prometheus-node-exporter',
    skopeo: 'skopeo',
  },
  sizing: { openssl: 'openssl' },
  sizes: { openssl: 'openssl' },
  start: {},
  steady: {},
  quota: { nginx: 'nginx-light', 'redis-server': 'redis-server' },
  upgrade: { 'redis-server': 'redis-server' },
  change: { wrk: 'wrk' },
}

function stop(message) {
  console.error(message)
  process.exit(1)
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    commit: { type: 'string' },
    gibibytes: { type: 'string', default: '1' },
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '7' },
    peers: { type: 'string', default: Object.keys(PEERS).join() },
  },
})
const parts = positionals.length > 0 ? positionals : Object.keys(comparisons)
const peers = values.peers.split(',').filter(Boolean)
if (!parts.every((part) => part in PARTS)) stop(`The parts are: ${Object.keys(PARTS).join(', ')}.`)
if (!peers.every((peer) => peer in PEERS)) stop(`The peers are: ${Object.keys(PEERS).join(', ')}.`)
if (cpus().length < 2) stop('The benchmark needs Linux and two cores.')
const toolsFor = (part) => OWN_TOOLS[part] ?? (COUNTED.includes(part) ? SAVINGS_TOOLS : TOOLS)
const missing = installTools(Object.assign({}, ...parts.map(toolsFor)))
if (missing.length > 0) stop(`Install these first: ${missing.join(' ')}`)

const commit = values.commit && buildCommit(values.commit)
console.log(`${cpus()[0].model}, Node ${process.version}, medians of ${values.rounds} rounds`)
for (const part of parts) {
  // Savings are counted and not timed, and their browsers need both cores to send at once.
  spawnSync('taskset', [
    '-a',
    '-p',
    '-c',
    COUNTED.includes(part) || ['sizing', 'quota', 'forecast', 'guides'].includes(part) ? ALL_CORES : LOAD_CORE,
    String(process.pid),
  ])
  await PARTS[part]({
    rounds: Number(values.rounds),
    // Side by side, a round is longer and steadier.
    fewRounds: Math.ceil(Number(values.rounds) / 3),
    peers,
    commit,
    only: values.only,
    gibibytes: Number(values.gibibytes),
  })
}
process.exit()
