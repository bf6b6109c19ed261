// A pipe of its own for coordination between the primary and a worker. node:cluster's makes a native serializer for each
// message, which costs a lone request 6% more CPU time, and its JSON mode cannot carry bytes.
//
// A frame is the lengths of its text and of its bytes, the text, and the bytes. The text is JSON, in which a call's last
// argument, if it is a Buffer, has been replaced by its length.
import { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import type { Packet } from './channel.js'

type Framed = Packet & { bytes?: number }

/** The worker's end. The ones below it are the three standard streams and node:cluster's pipe. */
export const PIPE_FD = 4
const PREFIX = 8

export class PipePort extends EventEmitter {
  readonly #pipe: Duplex
  #chunks: Buffer[] = []
  #size = 0
  #needed = PREFIX

  constructor(pipe: Duplex) {
    super()
    this.#pipe = pipe
    pipe.on('data', (chunk: Buffer) => this.#take(chunk))
    pipe.on('error', () => {}).once('close', () => this.emit('disconnect'))
  }

  send({ packets }: { packets: Packet[] }): void {
    const buffers: Buffer[] = []
    const framed = packets.map((packet): Framed => {
      const last: unknown = 'args' in packet ? packet.args.at(-1) : undefined
      if (!('args' in packet) || !Buffer.isBuffer(last)) return packet
      buffers.push(last)
      return { ...packet, args: packet.args.slice(0, -1), bytes: last.length }
    })
    const text = JSON.stringify(framed)
    const start = Buffer.allocUnsafe(PREFIX + Buffer.byteLength(text))
    start.writeUInt32BE(start.write(text, PREFIX))
    start.writeUInt32BE(
      buffers.reduce((sum, { length }) => sum + length, 0),
      4,
    )
    this.#pipe.cork()
    for (const buffer of [start, ...buffers]) this.#pipe.write(buffer)
    this.#pipe.uncork()
  }

  #take(chunk: Buffer): void {
    this.#chunks.push(chunk)
    this.#size += chunk.length
    while (this.#size >= this.#needed) {
      const all = this.#chunks.length === 1 ? (this.#chunks[0] as Buffer) : Buffer.concat(this.#chunks)
      const textEnd = PREFIX + all.readUInt32BE(0)
      const end = textEnd + all.readUInt32BE(4)
      const isWhole = all.length >= end
      const rest = isWhole ? all.subarray(end) : all
      this.#chunks = rest.length > 0 ? [rest] : []
      this.#size = rest.length
      this.#needed = isWhole ? PREFIX : end
      if (isWhole) this.emit('message', { packets: packetsOf(all, textEnd) })
    }
  }
}

function packetsOf(frame: Buffer, textEnd: number): Packet[] {
  const packets: Array<Framed & { args?: unknown[] }> = JSON.parse(frame.toString('utf8', PREFIX, textEnd))
  let at = textEnd
  for (const { args, bytes } of packets) {
    if (bytes === undefined) continue
    // A copy, so that a body which is held keeps no other alive.
    ;(args as unknown[]).push(Buffer.from(frame.subarray(at, at + bytes)))
    at += bytes
  }
  return packets
}
