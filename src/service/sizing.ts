// The rule under "Memory" in docs/operations.md, by which a container's limit is too small for the settings.
import type { Settings } from '../config/schema.js'

const MIB = 2 ** 20
/** Node, the code, and garbage that has yet to be collected. */
const PROCESS = 240 * MIB
const PRIMARY = 100 * MIB
const [CONNECTION, TLS_CONNECTION] = [60 * 1024, 150 * 1024]

/** `limit` is the container's, and is 0 or undefined where the process can see none. */
export function warningAboutMemory(settings: Settings, workers: number, limit: number | undefined): string | undefined {
  const { memoryLimit, maxConnections = 0, tlsCert } = settings
  const each = PROCESS + memoryLimit + maxConnections * (tlsCert ? TLS_CONNECTION : CONNECTION)
  const needed = workers > 1 ? workers * each + PRIMARY : each
  if (!limit || needed <= limit) return undefined
  const names = ['memoryLimit', ...(maxConnections ? ['maxConnections'] : []), ...(workers > 1 ? ['workers'] : [])]
  return `under load these settings can take ${Math.ceil(needed / MIB)} MiB, but the container may use only ${Math.floor(limit / MIB)} MiB. Raise its limit, or lower ${names.join(' or ')}`
}
