import { SetupError } from './config/error.js'
import { resolveOptions } from './config/resolve.js'
import type { ProxyOptions } from './config/schema.js'
import { createEngine } from './service/engine.js'
import { Service } from './service/service.js'
import { createLog } from './telemetry/log.js'

export { Group, type Result } from './singleflight/group.js'
export type { ProxyOptions }

export interface RunningProxy {
  readonly url: string
  readonly adminUrl: string
  /** Replaces the routes and policy. If the options are bad it rejects, and the old ones stay in force. */
  reload(options: ProxyOptions): Promise<void>
  /** Drains as the command does on SIGTERM. */
  close(): Promise<void>
}

/** Starts a proxy in this process, and resolves once it listens. It reads no environment and handles no signal. */
export async function createProxy(options: ProxyOptions): Promise<RunningProxy> {
  const settings = resolveOptions(options)
  if (settings.workers !== 1)
    throw new SetupError('option workers: only the singleflight-proxy command can start workers.')
  const log = createLog(settings.logLevel)
  const service = new Service(await createEngine(settings, log), settings, log)
  await service.start()
  return {
    url: service.url,
    adminUrl: service.adminUrl,
    reload: (next) => service.reload(() => resolveOptions(next)),
    close: () => service.close(),
  }
}
