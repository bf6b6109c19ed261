import { execFileSync } from 'node:child_process'
import { mkdtempSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { freePort } from '../../test/support/client.js'
import { ALL_CORES, scratch, start } from '../processes.js'

const FOLDER = fileURLToPath(new URL('.', import.meta.url))
/** Debian's Django is installed for this Python, which need not be the first on the PATH. */
export const PYTHON = '/usr/bin/python3'

/** Starts `count` servers of one of this folder's Django sites, on one new database. */
export async function startDjango(site, count = 1, variables = {}) {
  const env = { ...variables, DATABASE: `${mkdtempSync(`${scratch}/django-`)}/db`, PYTHONDONTWRITEBYTECODE: '1' }
  execFileSync(PYTHON, [`${FOLDER}${site}.py`], { env: { ...process.env, ...env } })
  const [ports, programs] = [[], []]
  while (ports.length < count) {
    const port = await freePort()
    // A short keep-alive would close the counter's connections as it reuses them.
    const args = ['--chdir', FOLDER, '--bind', `127.0.0.1:${port}`, '--threads', '4', '--keep-alive', '60', site]
    programs.push(start(ALL_CORES, 'gunicorn', args, env))
    await programs.at(-1).listensOn(port)
    ports.push(port)
  }
  return { ports, stop: () => Promise.all(programs.map((program) => program.stop())) }
}
