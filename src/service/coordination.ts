// Chooses the back ends through which a process shares its flights.
import { randomBytes } from 'node:crypto'
import type { Settings } from '../config/schema.js'
import type { Backend } from '../fleet/backend.js'
import type { Port } from '../fleet/channel.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Log } from '../telemetry/log.js'

export interface Coordination {
  processId: string
  /** Absent for a process that is on its own. It has not been opened yet. */
  coordinator: Coordinator | undefined
}

/** `primary` is the pipe to the primary, in a worker. */
export async function prepareCoordination(
  { redisUrl, redisNamespace }: Pick<Settings, 'redisUrl' | 'redisNamespace'>,
  log: Log,
  primary?: Port,
): Promise<Coordination> {
  const processId = randomBytes(6).toString('hex')
  if (!redisUrl && !primary) return { processId, coordinator: undefined }
  const [{ Coordinator }, { PrimaryBackend }] = await Promise.all([
    import('../fleet/coordinator.js'),
    import('../fleet/primary-backend.js'),
  ])
  const backends: Backend[] = []
  if (redisUrl) {
    const { RedisBackend } = await import('../fleet/redis-backend.js')
    backends.push(new RedisBackend(redisUrl, redisNamespace, processId))
  }
  if (primary) backends.push(new PrimaryBackend(primary, processId))
  return { processId, coordinator: new Coordinator(backends, processId, log) }
}
