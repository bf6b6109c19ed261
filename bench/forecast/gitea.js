// Gitea with three public repositories and a private one. Bots with tokens poll its API, and visitors read its pages.
import { execFileSync } from 'node:child_process'
import { chmodSync, mkdtempSync, writeFileSync } from 'node:fs'
import { findTool } from '../../scripts/test-tools.js'
import { freePort, send } from '../../test/support/client.js'
import { ALL_CORES, disk, start } from '../processes.js'
import { visitor } from '../savings/addresses.js'

const USERS = ['ann', 'bob', 'cyd', 'dee']
const REPOSITORIES = ['shop', 'shop', 'shop', 'docs', 'docs', 'tools']
const READS = ['', '/issues', '/issues', '/pulls', '/branches', '/releases', '/commits', '/raw/README.md']
/** Gitea does not run as root. */
const AS_USER = process.getuid() === 0 ? ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'] : ['env']

const settingsOf = (home, port) => `WORK_PATH = ${home}
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = http://api.test/
DISABLE_SSH = true
OFFLINE_MODE = true
[database]
DB_TYPE = sqlite3
[security]
INSTALL_LOCK = true
[cron.update_checker]
ENABLED = false
[log]
LEVEL = Warn
`

export const gitea = {
  name: 'Gitea',
  rate: 25,
  seconds: 120,
  byHand: { auto: true, hold: '10s', shareDespite: ['private'] },
  lacks: () => (findTool('gitea') ? undefined : 'gitea on the PATH'),
  async start() {
    const [home, port] = [mkdtempSync(`${disk()}/gitea-`), await freePort()]
    const [wrapper, ...prefix] = [...AS_USER, findTool('gitea'), '--config', `${home}/app.ini`]
    chmodSync(home, 0o777)
    writeFileSync(`${home}/app.ini`, settingsOf(home, port))
    chmodSync(`${home}/app.ini`, 0o666)
    const env = { HOME: home, USER: 'git' }
    const program = start(ALL_CORES, wrapper, [...prefix, 'web'], env)
    await program.listensOn(port)
    const tokens = USERS.map((name) => {
      const args = ['admin', 'user', 'create', `--username=${name}`, `--email=${name}@example.com`, '--random-password']
      const options = { cwd: home, env: { ...process.env, ...env }, encoding: 'utf8' }
      const more = ['--must-change-password=false', '--access-token', '--access-token-scopes=all']
      return /[\da-f]{40}/.exec(execFileSync(wrapper, [...prefix, ...args, ...more], options))[0]
    })
    const as = (user) => ({ ...visitor(user), authorization: `token ${tokens[user]}` })
    const post = (user, values) => ({
      method: 'POST',
      headers: { ...as(user), 'content-type': 'application/json' },
      body: JSON.stringify(values),
    })
    for (const name of new Set([...REPOSITORIES, 'secret'])) {
      const direct = (path, values) => send(`http://127.0.0.1:${port}`, `/api/v1${path}`, post(0, values))
      await direct('/user/repos', { name, auto_init: true, private: name === 'secret' })
      for (let i = 0; i < 10; i++) await direct(`/repos/ann/${name}/issues`, { title: `Issue ${i}` })
      // Its lists of releases and pull requests stay empty, and advice does not ask about an empty list.
      if (name === 'tools') continue
      await direct(`/repos/ann/${name}/releases`, { tag_name: 'v1', target_commitish: 'main', name: 'The first' })
      await direct(`/repos/ann/${name}/contents/notes.txt`, { content: btoa('Notes'), new_branch: 'notes' })
      await direct(`/repos/ann/${name}/pulls`, { title: 'Add notes', head: 'notes', base: 'main' })
    }

    const visit = async (ask, random) => {
      const [user, kind, name] = [random.between(0, USERS.length - 1), random.next(), random.pick(REPOSITORIES)]
      const [api, guest] = [`/api/v1/repos/ann/${name}`, { headers: visitor(random.between(10, 200)) }]
      if (kind < 0.1) return (await ask(`/ann/${name}`, guest)).status === 200
      if (kind < 0.2) return (await ask('/assets/img/logo.svg', guest)).status === 200
      if (kind < 0.5) return (await ask(api + random.pick(READS), guest)).status === 200
      if (kind < 0.9) return (await ask(api + random.pick(READS), { headers: as(user) })).status === 200
      if (kind < 0.95) return JSON.parse((await ask('/api/v1/user', { headers: as(user) })).text).login === USERS[user]
      if (kind < 0.99)
        return (await ask('/api/v1/repos/ann/secret', { headers: as(user) })).status === (user ? 404 : 200)
      const { id } = JSON.parse((await ask(`${api}/issues`, post(user, { title: 'One more' }))).text)
      return JSON.parse((await ask(`${api}/issues`, { headers: as(user) })).text).some((issue) => issue.id === id)
    }
    return { port, stop: program.stop, visit }
  },
}
