// Builds this project as it was at a git commit, so that a change can be measured beside it.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('..', import.meta.url))

/** Gives its name in tables and the path of its command. The build is kept for the next run. */
export function buildCommit(revision) {
  const git = (...args) =>
    execFileSync('git', args, { cwd: ROOT, maxBuffer: 2 ** 28, stdio: ['ignore', 'pipe', 'inherit'] })
  const name = String(git('rev-parse', '--short', '--verify', '--end-of-options', `${revision}^{commit}`)).trim()
  const cwd = `${ROOT}node_modules/.cache/bench/${name}`
  const command = `${cwd}/dist/cli/main.js`
  if (!existsSync(command)) {
    mkdirSync(cwd, { recursive: true })
    execFileSync('tar', ['-x'], { cwd, input: git('archive', name) })
    for (const args of [
      ['ci', '--ignore-scripts'],
      ['run', 'build'],
    ])
      execFileSync('npm', args, { cwd })
  }
  return { name, command }
}
