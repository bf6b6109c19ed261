// What advice costs. The share is too small to see in throughput, so it is read from a CPU profile.
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { steady } from './load.js'
import { startFastOrigin } from './origins.js'
import { UNIQUE } from './peers.js'
import { scratch } from './processes.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const UNBUNDLED = fileURLToPath(new URL('../dist/cli/unbundled.js', import.meta.url))

/** Of the samples in which the process was busy, the percent with advice's code anywhere on the stack. */
function adviceShare({ nodes }) {
  const byId = new Map(nodes.map((node) => [node.id, node]))
  const hits = (node, counts, isCounted) => {
    const isInside = isCounted || counts(node.callFrame)
    return (node.children ?? []).reduce(
      (sum, id) => sum + hits(byId.get(id), counts, isInside),
      isInside ? node.hitCount : 0,
    )
  }
  const busy = hits(nodes[0], () => true) - hits(nodes[0], ({ functionName }) => functionName === '(idle)')
  return (100 * hits(nodes[0], ({ url }) => /\/dist\/(advice\/|telemetry\/(traffic|endpoints))/.test(url))) / busy
}

export async function advice() {
  const origin = await startFastOrigin()
  // Without inlining, its time cannot hide in its callers.
  const target = await startOurs(
    origin,
    {},
    { nodeOptions: ['--cpu-prof', '--cpu-prof-name=advice.cpuprofile', '--no-turbo-inlining'], command: UNBUNDLED },
  )
  const { wrong } = await steady(target, origin, { ...UNIQUE, prefix: '/q?id=', seconds: 60 })
  target.program.signal('SIGTERM')
  await target.program.exited
  const share = adviceShare(JSON.parse(readFileSync(`${scratch}/advice.cpuprofile`, 'utf8')))
  printTable('advice at its worst: every flight overlaps another on its path', [{ name: 'advice', share, wrong }])
}
