// Starts programs on one core or the other, and reads what they cost from /proc.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { findTool } from '../scripts/test-tools.js'
import { accepts } from '../test/support/client.js'

export const PROXY_CORE = '0'
export const LOAD_CORE = '1'
export const ALL_CORES = `${PROXY_CORE},${LOAD_CORE}`
const TICKS_A_SECOND = 100
const running = new Set()

/** In memory, so that the caches need no disk. Peers drop to other users, who must be able to enter. */
export const scratch = mkdtempSync('/dev/shm/singleflight-bench-')
chmodSync(scratch, 0o755)

let onDisk
/** For files that are too large to count as memory. */
export function disk() {
  onDisk ??= mkdtempSync(`${tmpdir()}/singleflight-bench-`)
  chmodSync(onDisk, 0o755)
  return onDisk
}

process.on('exit', () => {
  for (const program of running) program.stop()
  for (const folder of [scratch, onDisk ?? []].flat()) rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8')
  } catch {
    return ''
  }
}

/** In a session of its own, by which its children are found and ended. */
export function start(cores, command, args, env = {}) {
  const startedAt = Date.now()
  const child = spawn('taskset', ['-c', cores, findTool(command) ?? command, ...args], {
    detached: true,
    cwd: scratch,
    env: { ...process.env, ...env },
  })
  const family = () =>
    readdirSync('/proc')
      .filter((name) => /^\d+$/.test(name))
      .map((pid) => ({ pid, stat: procFile(pid, 'stat').replace(/.*\) /s, '').split(' ') }))
      .filter(({ stat }) => Number(stat[3]) === child.pid)
  const resident = (field) =>
    family().reduce((sum, { pid }) => sum + Number(field.exec(procFile(pid, 'status'))?.[1] ?? 0), 0) * 1024e-6
  const program = {
    startedAt,
    output: '',
    exited: once(child, 'close'),
    cpuSeconds: () => family().reduce((sum, { stat }) => sum + Number(stat[11]) + Number(stat[12]), 0) / TICKS_A_SECOND,
    peakMegabytes: () => resident(/VmHWM:\s*(\d+)/),
    megabytes: () => resident(/VmRSS:\s*(\d+)/),
    signal: (name) => child.kill(name),
    /** Tells how many processes got it. */
    signalAll: (name) => family().map(({ pid }) => process.kill(Number(pid), name)).length,
    descriptors: () => family().reduce((sum, { pid }) => sum + readdirSync(`/proc/${pid}/fd`).length, 0),
    pin(to) {
      for (const { pid } of family()) spawnSync('taskset', ['-a', '-p', '-c', to, pid])
    },
    stop() {
      if (running.delete(program)) for (const { pid } of family()) kill(Number(pid))
      return program.exited
    },
    waitFor: (what, condition) => waitFor(`${what} (${command})`, condition, () => program.output),
    listensOn: (port) => program.waitFor(`port ${port}`, () => accepts(port)),
  }
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      program.output = (program.output + text).slice(-8000)
    })
  }
  running.add(program)
  return program
}

function kill(pid) {
  try {
    process.kill(pid, 'SIGKILL')
  } catch {
    // It has ended by itself.
  }
}

export async function waitFor(what, condition, detail = () => '') {
  for (const deadline = performance.now() + 60_000; !(await condition()); await sleep(20)) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}.\n${detail()}`)
  }
}

/** Until no program has used the CPU for a moment, or for five seconds at most. */
export async function settle() {
  const cpu = () => [...running].reduce((sum, program) => sum + program.cpuSeconds(), 0)
  for (let turn = 0, before = -1; turn < 25 && cpu() - before > 0.015; turn++) {
    before = cpu()
    await sleep(200)
  }
}
