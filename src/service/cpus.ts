import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'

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
