// Runs the proxy as a process, and obeys signals.
import { constants } from 'node:os'
import type { Settings } from '../config/schema.js'
import { usableCpus } from '../service/cpus.js'
import { createEngine } from '../service/engine.js'
import { Service } from '../service/service.js'
import { tuneV8 } from '../service/v8-flags.js'
import { createLog, exitNow } from '../telemetry/log.js'

/** `load` reads the settings, now and at each SIGHUP. Resolves once the proxy listens. */
export async function serve(load: () => Settings): Promise<Service> {
  tuneV8()
  const settings = load()
  const log = createLog(settings.logLevel)
  const workers = settings.workers === 'auto' ? usableCpus() : settings.workers
  const service = new Service(
    workers > 1
      ? new (await import('../service/worker-pool.js')).WorkerPool(workers, settings, log)
      : await createEngine(settings, log),
    settings,
    log,
  )

  // A signal that comes during start-up or a reload waits its turn.
  const started = service.start()
  let turn = started.catch(() => new Promise<void>(() => {}))
  let isStopping = false
  process.on('SIGHUP', () => {
    // The service has logged why.
    if (!isStopping) turn = turn.then(() => service.reload(load)).catch(() => {})
  })
  for (const signal of ['SIGTERM', 'SIGINT'] as const) {
    process.on(signal, () => {
      if (isStopping) return exitNow(128 + constants.signals[signal])
      isStopping = true
      void turn.then(() => service.close()).then(() => exitNow(0))
    })
  }
  await started
  return service
}
