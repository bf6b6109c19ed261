// What the command asks of the machine and of V8.

import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { setFlagsFromString } from 'node:v8'

/** The CPUs that this process may use. Node 20 counts the machine's, whatever a container's quota says. */
export function usableCpus(cgroup = '/sys/fs/cgroup'): number {
  const read = (name: string): string | undefined => {
    try {
      return readFileSync(`${cgroup}/${name}`, 'utf8').trim()
    } catch {
      return undefined
    }
  }
  // Version 2 says "max" and version 1 says -1 where there is no quota.
  const [quota, period] = read('cpu.max')?.split(' ') ?? [read('cpu/cpu.cfs_quota_us'), read('cpu/cpu.cfs_period_us')]
  const limit = Number(quota) / Number(period)
  return Math.min(availableParallelism(), limit > 0 ? Math.ceil(limit) : Number.POSITIVE_INFINITY)
}

const FLAGS = [
  // With it on, V8 takes short-lived objects for long-lived ones, and a small POST takes 1.35 times the CPU.
  '--no-allocation-site-pretenuring',
  // Left alone, the old generation grows to four times its live size. A burst then peaks at 234 MB instead of 185.
  '--heap-growing-percent=40',
  // Optimizing undici's WebAssembly parser saves 2% of a lone request's CPU time, but adds 9 MB to the peak under
  // load, and more during a download. With this only a busy process does it.
  '--wasm-tiering-budget=200000000',
]

/** For processes that are the proxy's own, never for a host program. A flag given to `node` itself wins. */
export function tuneV8(): void {
  const given = process.execArgv.join().replaceAll('_', '-')
  for (const flag of FLAGS) if (!given.includes(flag.replace(/^--(no-)?|=.*/g, ''))) setFlagsFromString(flag)
}
