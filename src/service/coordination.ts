// Chooses the back ends through which a process shares its flights.
import { randomBytes } from 'node:crypto'
import type { Settings } from '../config/schema.js'
import type { Backend } from '../fleet/backend.js'
import type { Port } from '../fleet/channel.js'
import { Coordinator } from '../fleet/coordinator.js'
import { PrimaryBackend } from '../fleet/primary-backend.js'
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
  const backends: Backend[] = []
  if (redisUrl) {
    const { RedisBackend } = await import('../fleet/redis-backend.js')
    backends.push(new RedisBackend(redisUrl, redisNamespace, processId))
  }
  if (primary) backends.push(new PrimaryBackend(primary, processId))
  return { processId, coordinator: backends.length > 0 ? new Coordinator(backends, processId, log) : undefined }
}
