// A response's body as the app sees it: a stream of its own.
import { Readable } from 'node:stream'
import * as consumers from 'node:stream/consumers'
import { ReadableStream } from 'node:stream/web'
import type { FastifyInstance } from 'fastify'

/** It has the conveniences of undici's own body, which an `onResponse` callback may use. */
export class ResponseBody extends Readable {
  wasTaken = false
  /** Other clients have the same bytes, so the app only ever reads a copy. */
  #whole: Buffer | undefined
  #webStream: ReadableStream<Uint8Array> | undefined
  readonly #type: string
  readonly #onRead: () => void

  constructor(whole: Buffer | undefined, type: string, onRead: () => void) {
    super({ highWaterMark: 64 * 1024 })
    this.#whole = whole
    this.#type = type
    this.#onRead = onRead
  }

  override _read(): void {
    const whole = this.#whole
    if (!whole) return this.#onRead()
    this.#whole = undefined
    if (whole.length > 0) this.push(Buffer.from(whole))
    this.push(null)
  }

  /** The bytes, if they are all there and nobody has shown an interest in the stream. */
  takeWhole(): Buffer | undefined {
    const isUntouched =
      this.readableFlowing === null &&
      !this.destroyed &&
      this.listenerCount('end') === 0 &&
      this.listenerCount('close') === 1
    this.wasTaken =
      isUntouched && this.readableLength === 0 && this.readableEncoding === null && Boolean(this.#whole?.length)
    return this.wasTaken ? this.#whole : undefined
  }

  /** Unlike `Readable.toWeb`, it reads nothing until it is read itself. */
  get body(): ReadableStream<Uint8Array> {
    this.#webStream ??= ReadableStream.from(this)
    return this.#webStream
  }

  get bodyUsed(): boolean {
    return Readable.isDisturbed(this)
  }

  text(): Promise<string> {
    return consumers.text(this)
  }

  json(): Promise<unknown> {
    return consumers.json(this)
  }

  async bytes(): Promise<Uint8Array> {
    return new Uint8Array(await this.arrayBuffer())
  }

  arrayBuffer(): Promise<ArrayBuffer> {
    return consumers.arrayBuffer(this)
  }

  async blob(): Promise<Blob> {
    return new Blob([await this.arrayBuffer()], { type: this.#type })
  }

  async dump(): Promise<void> {
    this.destroy()
  }
}

/**
 * Piping a stream costs far more than writing its bytes. A route's own hooks run last, so all of the app's hooks have
 * seen a stream, as they would under the stock plugin.
 */
export function sendWholeBodiesAtOnce(app: FastifyInstance): void {
  app.addHook('onRoute', (route) => {
    route.onSend = [
      ...[route.onSend ?? []].flat(),
      (_request, _reply, payload, done) =>
        done(null, (payload instanceof ResponseBody && payload.takeWhole()) || payload),
    ]
  })
}
