// Runs the proxy as a process, and obeys signals.
import { constants } from 'node:os'
import type { Settings } from '../config/schema.js'
import { tuneV8, usableCpus } from '../service/runtime.js'
import { Service } from '../service/service.js'
import { warningAboutMemory } from '../service/sizing.js'
import { createLog, exitNow } from '../telemetry/log.js'

/** `load` reads the settings, now and at each SIGHUP. Resolves once the proxy listens. */
export async function serve(load: () => Promise<Settings>, hasFile = false): Promise<Service> {
  const started = load().then((settings) => start(settings, hasFile))

  // A signal that comes during start-up or a reload waits its turn.
  let turn: Promise<unknown> = started.catch(() => new Promise(() => {}))
  let isStopping = false
  process.on('SIGHUP', () => {
    // The service has logged why.
    if (!isStopping) turn = turn.then(async () => (await started).reload(load)).catch(() => {})
  })
  for (const signal of ['SIGTERM', 'SIGINT'] as const) {
    process.on(signal, () => {
      if (isStopping) return exitNow(128 + constants.signals[signal])
      isStopping = true
      void turn.then(async () => (await started).close()).then(() => exitNow(0))
    })
  }
  return started
}

async function start(settings: Settings, hasFile: boolean): Promise<Service> {
  const log = createLog(settings.logLevel)
  const workers = settings.workers === 'auto' ? usableCpus() : settings.workers
  const warning = warningAboutMemory(settings, workers, process.constrainedMemory())
  if (warning) log.warn(warning)
  const core =
    workers > 1
      ? new (await import('../service/worker-pool.js')).WorkerPool(workers, settings, log)
      : await (await import('../service/engine.js')).createEngine(settings, log)
  const service = new Service(core, settings, log, hasFile)
  await service.start()
  // Not sooner: once a flag has changed, V8 refuses the compiled code that Node ships for its own modules.
  setImmediate(tuneV8)
  return service
}
