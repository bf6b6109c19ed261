// A worker process. It does what the primary says.
import { Socket } from 'node:net'
import type { Settings } from '../config/schema.js'
import { Channel, type Port } from '../fleet/channel.js'
import { PIPE_FD, PipePort } from '../fleet/pipe-port.js'
import { mapInSteps, runInSlices } from '../singleflight/steps.js'
import { createLog, exitNow } from '../telemetry/log.js'
import type { Core } from './core.js'
import { createEngine, type Engine } from './engine.js'
import { tuneV8 } from './runtime.js'

export interface WorkerControl extends Omit<Core, 'listen' | 'isServing' | 'metrics'> {
  /** Each as JSON. Node would copy all the objects in one go, which with hundreds of routes holds up both processes. */
  metrics(): Promise<string[]>
  start(settings: Settings, salt: string): Promise<void>
  ping(): void
}

export interface PrimaryControl {
  /** The worker has loaded its code, and hears messages from now on. */
  hello(): void
  /** It has the connection that was last sent to it. */
  accepted(): void
}

tuneV8()
let creating: Promise<Engine> | undefined
let engine: Engine | undefined

const control: WorkerControl = {
  async start(settings, salt) {
    const primary = new PipePort(new Socket({ fd: PIPE_FD }))
    creating = createEngine(settings, createLog(settings.logLevel), { primary, salt })
    engine = await creating
    await engine.serveWithoutPort()
  },
  ping: () => {},
  reload: async (settings) => (await creating)?.reload(settings),
  announceShutdown: () => engine?.announceShutdown(),
  drain: async () => engine?.drain(),
  metrics: async () => runInSlices(mapInSteps((await engine?.metrics())?.flat() ?? [], (each) => JSON.stringify(each))),
  readings: async () => (await engine?.readings()) ?? [],
  flights: async () => (await engine?.flights()) ?? [],
  observations: async () => (await engine?.observations()) ?? [],
  forget: async (target, tellsOthers) => (await engine?.forget(target, tellsOthers)) ?? { forgotten: 0 },
}
const channel = new Channel<PrimaryControl>(process as Port, control)

process.on('message', (message, socket) => {
  if (message !== 'connection') return
  channel.notify('accepted')
  if (socket) engine?.accept(socket as Socket)
})
process.on('disconnect', () => exitNow(0))
channel.notify('hello')
