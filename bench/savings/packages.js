// The heavy clients and servers are in a package of this folder's own, so that the project's `npm ci` stays small.
// They may be missing when the benchmark starts, so a stack imports them only after `installPackages`.
import { execFileSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

export const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url))
const changedAt = (name) => statSync(pathOf(name), { throwIfNoEntry: false })?.mtimeMs ?? 0

export function installPackages() {
  if (changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json')) return
  if (process.env.NO_INSTALL) throw new Error('Run `npm ci --ignore-scripts` in bench/savings first.')
  console.log('Installing the packages of bench/savings')
  execFileSync('npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund'], { cwd: pathOf('.'), stdio: 'inherit' })
}
