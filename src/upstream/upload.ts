import { Transform, type TransformCallback } from 'node:stream'

/** A request's body on its way upstream. undici destroys the stream that it is given, so it never gets the client's. */
export class Upload extends Transform {
  readonly #watchers: Array<(chunk: Buffer) => void> = []
  #hasBegun = false

  /** It hears of every chunk, or of none if the first has already passed. */
  watch(onChunk: (chunk: Buffer) => void): boolean {
    if (!this.#hasBegun) this.#watchers.push(onChunk)
    return !this.#hasBegun
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    this.#hasBegun = true
    for (const onChunk of this.#watchers) onChunk(chunk)
    done(null, chunk)
  }
}
