// Runs many seeds, in a thread for each core, and tells which faults they met.
import { availableParallelism } from 'node:os'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { draw } from './draw.js'
import { simulate } from './simulate.js'
import { vary } from './variations.js'
import { loadProduct } from './world/process.js'

export const drawerFor = (varies) => (varies ? vary : draw)

/**
 * Takes seeds from `first` on, until `count` have run or `milliseconds` have passed. With `stopsAtFault` it ends at the
 * first fault whose name is not in `known`. `faults` has the seeds of each name, in order.
 */
export async function survey({
  first,
  count = Number.POSITIVE_INFINITY,
  milliseconds = Number.POSITIVE_INFINITY,
  ...rest
}) {
  const startedAt = Date.now()
  // The threads take their seeds from this counter.
  const taken = new Int32Array(new SharedArrayBuffer(4))
  const options = {
    workerData: { ...rest, first, count, taken, until: startedAt + milliseconds },
    resourceLimits: { maxYoungGenerationSizeMb: 192 },
  }
  const inThread = () =>
    new Promise((resolve, reject) =>
      new Worker(new URL(import.meta.url), options).on('message', resolve).on('error', reject),
    )
  const runs = (await Promise.all(Array.from({ length: Math.min(8, availableParallelism()) }, inThread))).flat()
  const faults = new Map()
  for (const { seed, names } of runs.sort((a, b) => a.seed - b.seed))
    for (const name of names) faults.set(name, [...(faults.get(name) ?? []), seed])
  const requests = runs.reduce((sum, run) => sum + run.requests, 0)
  return { seeds: runs.length, requests, seconds: (Date.now() - startedAt) / 1000, faults }
}

async function work({ build, vary, first, count, taken, until, stopsAtFault, known = [] }) {
  const product = await loadProduct(build)
  const runs = []
  for (let i = Atomics.add(taken, 0, 1); i < count && Date.now() < until; i = Atomics.add(taken, 0, 1)) {
    const { history, faults } = await simulate(product, drawerFor(vary)(first + i))
    const names = [...new Set(faults.map(({ name }) => name))].filter((name) => !known.includes(name))
    runs.push({ seed: first + i, requests: history.visits.length, names })
    if (stopsAtFault && names.length > 0) Atomics.store(taken, 0, count)
  }
  return runs
}

if (!isMainThread && workerData?.taken) parentPort.postMessage(await work(workerData))
