// Installs Debian's packages for missing commands, where that takes no password and NO_INSTALL is not set.
import { spawnSync } from 'node:child_process'
import { findTool } from './test-tools.js'

/** Gives the packages that are still missing afterwards. */
export function installTools(packagesByCommand) {
  const missing = () => [
    ...new Set(
      Object.keys(packagesByCommand)
        .filter((command) => !findTool(command))
        .map((command) => packagesByCommand[command]),
    ),
  ]
  const wanted = missing()
  const isRoot = process.getuid?.() === 0
  const canInstall = () => findTool('apt-get') && (isRoot || spawnSync('sudo', ['-n', 'true']).status === 0)
  if (wanted.length === 0 || process.env.NO_INSTALL || !canInstall()) return wanted

  console.log(`Installing with apt-get: ${wanted.join(' ')}`)
  const apt = (...args) => {
    const [command, ...rest] = [
      ...(isRoot ? [] : ['sudo', '-n']),
      'env',
      'DEBIAN_FRONTEND=noninteractive',
      'apt-get',
      '-qq',
      ...args,
    ]
    spawnSync(command, rest, { stdio: ['ignore', 'ignore', 'inherit'] })
  }
  apt('update')
  // One at a time, so that a package which this distribution lacks does not stop the others.
  for (const name of wanted) apt('install', '-y', '--no-install-recommends', name)
  return missing()
}
