// A production build of Next.js. It marks a dynamic page private and no-store, and says nothing of a route handler.
import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { freePort } from '../../test/support/client.js'
import { ALL_CORES, scratch, start } from '../processes.js'
import { service, visitor } from './addresses.js'
import { CLIENTS, times } from './clients.js'
import { installPackages, pathOf } from './packages.js'

const NEXT = pathOf('node_modules/next/dist/bin/next')
const SITE = pathOf('next-site')
const ENVIRONMENT = { NEXT_TELEMETRY_DISABLED: '1', HEADLINE_FILE: `${scratch}/headline.txt` }
let built = false

async function startWith(open) {
  installPackages()
  if (!built) execFileSync(process.execPath, [NEXT, 'build', SITE], { env: { ...process.env, ...ENVIRONMENT } })
  built = true
  const port = await freePort()
  const args = [NEXT, 'start', SITE, '--hostname=127.0.0.1', `--port=${port}`]
  const program = start(ALL_CORES, process.execPath, args, ENVIRONMENT)
  await program.waitFor('start-up', () => program.output.includes('Ready'))
  return { port, open, stop: program.stop }
}

function pageStack(name, addressOf, queryOf = () => '') {
  const open = (url) => {
    let edition = 0
    const prepare = () => writeFileSync(ENVIRONMENT.HEADLINE_FILE, `Edition ${++edition}`)
    const ask = async (i) => {
      const html = await (await fetch(url + queryOf(i), { headers: { accept: 'text/html', ...addressOf(i) } })).text()
      return { got: /<h1>(.*?)<\/h1>/.exec(html)?.[1], expected: `Edition ${edition}` }
    }
    prepare()
    return { prepare, burst: () => Promise.all(times(CLIENTS, ask)) }
  }
  return { name, tag: 'get', start: () => startWith(open) }
}

export const nextPage = pageStack('Next.js dynamic page, public addresses', visitor)
export const nextPageInside = pageStack('Next.js dynamic page, private addresses', service)
/** The page repeats its query, so each campaign needs a fetch and a witness of its own. */
export const nextCampaigns = {
  ...pageStack('Next.js dynamic page, three campaigns, with `shareDespite`', visitor, (i) => `/?utm_source=ad${i % 3}`),
  settings: { shareDespite: ['private', 'no-store'] },
}

export const nextIds = {
  name: 'Next.js route handler that gives random ids',
  tag: 'get',
  /** Nothing in the response forbids sharing it, so wrong answers without `auto` do not fail the run. */
  needsVerify: true,
  start: () =>
    startWith((url) => ({
      async burst() {
        const ask = async (i) => (await (await fetch(`${url}/id`, { headers: visitor(i) })).json()).id
        const ids = await Promise.all(times(CLIENTS, ask))
        // An id is right only for the first caller who has it.
        return ids.map((id, i) => ({ got: id && ids.indexOf(id), expected: i }))
      },
    })),
}
