// Build machines clone one repository from `git http-backend`. In protocol version 2 a clone is three requests.
import { execFile } from 'node:child_process'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { promisify } from 'node:util'
import { scratch } from '../processes.js'
import { service } from './addresses.js'
import { runCgi } from './cgi.js'
import { times, writeTogether } from './clients.js'
import { serve } from './serve.js'

const MACHINES = 10
/** Without the developer's own settings, which could sign commits or name a proxy. */
const ENVIRONMENT = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1' }

const run = async (cwd, ...args) => (await promisify(execFile)('git', args, { cwd, env: ENVIRONMENT })).stdout.trim()

export const git = {
  name: 'git clone, git http-backend',
  tag: 'post',
  async start() {
    const root = mkdtempSync(`${scratch}/git-`)
    const origin = `${root}/shop`
    let edition = 0
    const commit = async () => {
      writeFileSync(`${origin}/edition.txt`, `${++edition}`)
      await run(origin, 'add', '.')
      await run(origin, '-c', 'user.name=Shop', '-c', 'user.email=shop@example.com', 'commit', '-m', 'Print an edition')
    }
    await run(root, 'init', '--initial-branch=main', origin)
    await run(origin, 'config', 'http.receivepack', 'true')
    await commit()

    let namespaces = 0
    const server = createServer((req, res) => {
      // Of equal pushes to one branch only the first would leave a trace, so each goes to a namespace of its own.
      const GIT_NAMESPACE = req.url.endsWith('git-receive-pack') ? `push-${++namespaces}` : undefined
      const environment = { ...ENVIRONMENT, GIT_PROJECT_ROOT: root, GIT_HTTP_EXPORT_ALL: '1', GIT_NAMESPACE }
      runCgi(['git', 'http-backend'], environment, req, res)
    })
    const pushed = async () => (await run(origin, 'for-each-ref', 'refs/namespaces')).split('\n').filter(Boolean).length

    const open = (url) => {
      let folders
      const clone = async (folder, i) => {
        const headers = Object.entries(service(i)).map(([name, value]) => `--config=http.extraHeader=${name}: ${value}`)
        await run(folder, '-c', 'protocol.version=2', 'clone', ...headers, `${url}/shop/.git`, '.')
        return { got: await run(folder, 'show', 'HEAD:edition.txt'), expected: `${edition}` }
      }
      return {
        prepare: commit,
        burst() {
          folders = times(MACHINES, () => mkdtempSync(`${root}/clone-`))
          return Promise.all(folders.map(clone))
        },
        probe: () =>
          writeTogether(folders, (folder) => run(folder, 'push', 'origin', 'HEAD:refs/heads/review'), pushed),
      }
    }
    return { ...(await serve(server)), open }
  },
}
