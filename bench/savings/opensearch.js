// A real OpenSearch of one node. Debian has none, so it comes from conda-forge where micromamba is installed.
import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs'
import { findTool } from '../../scripts/test-tools.js'
import { freePort } from '../../test/support/client.js'
import { ALL_CORES, scratch, start } from '../processes.js'
import { pathOf } from './packages.js'

const PREFIX = pathOf('.opensearch')
const HOME = `${PREFIX}/libexec/opensearch`
const NOBODY = 65534

export const canStartOpenSearch = () => existsSync(HOME) || (!process.env.NO_INSTALL && !!findTool('micromamba'))

function install() {
  console.log('Installing OpenSearch with micromamba')
  const args = ['create', '-qy', '-p', PREFIX, '--override-channels', '-c', 'conda-forge', 'opensearch=3.5.0']
  execFileSync('micromamba', args, { stdio: 'inherit' })
  // The package leaves out this empty folder, without which the server does not start.
  mkdirSync(`${HOME}/plugins`, { recursive: true })
}

export async function startOpenSearch() {
  if (!existsSync(HOME)) install()
  const port = await freePort()
  const folder = mkdtempSync(`${scratch}/opensearch-`)
  cpSync(`${HOME}/config`, `${folder}/config`, { recursive: true })
  mkdirSync(`${folder}/tmp`)
  const settings = {
    'discovery.type': 'single-node',
    'network.host': '127.0.0.1',
    'http.port': port,
    'transport.port': await freePort(),
    'path.data': `${folder}/data`,
    'path.logs': `${folder}/logs`,
    'cluster.routing.allocation.disk.threshold_enabled': false,
  }
  writeFileSync(`${folder}/config/opensearch.yml`, JSON.stringify(settings, null, 2))
  // The usual options write logs beside the program. These start it sooner, too.
  writeFileSync(
    `${folder}/config/jvm.options`,
    [
      '-Xmx512m',
      '-XX:TieredStopAtLevel=1',
      '-javaagent:agent/opensearch-agent.jar',
      '--add-opens=java.base/java.nio=ALL-UNNAMED',
    ].join('\n'),
  )
  const command = [`${HOME}/bin/opensearch`]
  // It must be run by a user other than root.
  if (process.getuid() === 0) {
    execFileSync('chown', ['-R', `${NOBODY}`, folder])
    command.unshift('setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups')
  }
  const program = start(ALL_CORES, command[0], command.slice(1), {
    OPENSEARCH_JAVA_HOME: `${PREFIX}/lib/jvm`,
    OPENSEARCH_PATH_CONF: `${folder}/config`,
    OPENSEARCH_TMPDIR: `${folder}/tmp`,
  })
  await program.waitFor('start-up', () => /\] started/.test(program.output))
  return { port, stop: program.stop }
}
