// Calls between the primary and a worker.
import { messageOf } from '../config/error.js'
import { needsCompaction } from '../singleflight/compaction.js'
import { atEndOfTurn } from '../singleflight/turn.js'

/** A `PipePort`, or node:cluster's own pipe: `process` in a worker, and that worker's `Worker` in the primary. */
export interface Port {
  send(message: { packets: Packet[] }, callback: (error: Error | null) => void): unknown
  on(event: 'message', listener: (message: unknown) => void): unknown
  once(event: 'disconnect', listener: () => void): unknown
}

type Methods<T> = { [Name in keyof T]: (...args: never[]) => unknown }
export type Packet =
  | { method: string; args: never[]; serial?: number }
  | { serial: number; value: unknown }
  | { serial: number; error: string }
interface Pending {
  resolve(value: never): void
  reject(error: Error): void
}

/** Serves `local` to the other side, and calls its `Remote`. */
export class Channel<Remote extends Methods<Remote>> {
  readonly #port: Port
  #pending = new Map<number, Pending>()
  #outbox: Packet[] = []
  #serial = 0
  #isClosed = false

  constructor(port: Port, local: object) {
    this.#port = port
    port.on('message', (message) => {
      const { packets = [] } = (message ?? {}) as { packets?: Packet[] }
      for (const packet of packets) this.#receive(packet, local as Record<string, (...args: never[]) => unknown>)
    })
    port.once('disconnect', () => {
      this.#isClosed = true
      for (const { reject } of this.#pending.values()) reject(new Error('the other process is gone'))
      this.#pending.clear()
    })
  }

  call<Name extends keyof Remote & string>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    if (this.#isClosed) return Promise.reject(new Error('the other process is gone'))
    return new Promise((resolve, reject) => {
      this.#pending.set(++this.#serial, { resolve, reject })
      this.#send({ method, args, serial: this.#serial })
    })
  }

  /** A call whose result nobody needs. */
  notify<Name extends keyof Remote & string>(method: Name, ...args: Parameters<Remote[Name]>): void {
    this.#send({ method, args })
  }

  #receive(packet: Packet, local: Record<string, (...args: never[]) => unknown>): void {
    if (!('method' in packet)) {
      const pending = this.#pending.get(packet.serial)
      this.#pending.delete(packet.serial)
      if (needsCompaction(this.#pending)) this.#pending = new Map(this.#pending)
      return 'error' in packet ? pending?.reject(new Error(packet.error)) : pending?.resolve(packet.value as never)
    }
    const { method, args, serial } = packet
    if (serial === undefined) return void local[method]?.(...args)
    new Promise((resolve) => resolve(local[method]?.(...args))).then(
      (value) => this.#send({ serial, value }),
      (error: unknown) => this.#send({ serial, error: messageOf(error) }),
    )
  }

  /** What one turn of the loop has to say goes in one write. */
  #send(packet: Packet): void {
    if (this.#outbox.push(packet) > 1) return
    atEndOfTurn(() => {
      const packets = this.#outbox
      this.#outbox = []
      // A pipe that fails also disconnects, and that is handled above.
      if (!this.#isClosed) this.#port.send({ packets }, () => {})
    })
  }
}

/** Waits for another process, which may be frozen. Undefined once the time is up. */
export function within<T>(milliseconds: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), milliseconds)
    promise.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}
