// The entry point of a worker process. It does what the primary says.
import type { Settings } from '../config/schema.js'
import { Channel, type Port } from '../fleet/channel.js'
import { createLog } from '../telemetry/log.js'
import type { Core } from './core.js'
import { createEngine } from './engine.js'
import { tuneV8 } from './v8-flags.js'

export interface WorkerControl extends Omit<Core, 'listen' | 'isServing'> {
  /** Tells the port. */
  start(settings: Settings): Promise<number>
}

export interface PrimaryControl {
  /** The worker has loaded its code, and hears messages from now on. */
  hello(): void
}

tuneV8()
const primary = process as Port
let engine: Core | undefined

const control: WorkerControl = {
  async start(settings) {
    engine = await createEngine(settings, createLog(settings.logLevel), primary)
    return engine.listen()
  },
  reload: async (settings) => engine?.reload(settings),
  drain: async () => engine?.drain(),
  metrics: async () => (await engine?.metrics()) ?? [],
  flights: async () => (await engine?.flights()) ?? [],
  findings: async () => (await engine?.findings()) ?? [],
  forget: async (target, tellsOthers) => (await engine?.forget(target, tellsOthers)) ?? 0,
}

// A terminal or systemd signals the whole group, and only the primary may decide what follows.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {})
process.on('disconnect', () => process.exit())
new Channel<PrimaryControl>(primary, 'control', control).notify('hello')
