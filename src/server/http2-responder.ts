import type { Http2ServerResponse } from 'node:http2'
import type { OutgoingHead } from '../body/client.js'
import type { Fields } from '../http/fields.js'
import type { ClientConnection } from './client-connection.js'
import { Responder } from './responder.js'

export class Http2Responder extends Responder<Http2ServerResponse> {
  constructor(response: Http2ServerResponse, connection: ClientConnection) {
    super(response, connection)
    // The response's own `close` does not come for a HEAD, and comes after a reset upload has seemed to end.
    response.stream.on('aborted', this.close).on('close', this.close)
  }

  protected sendWhole(head: OutgoingHead, body: Buffer): boolean {
    if (!this.#writeHead(head)) return true
    this.response.end(body)
    this.expectProgress()
    return false
  }

  protected sendHead(head: OutgoingHead): void {
    this.#writeHead(head)
    this.watchDrain()
  }

  override write(chunk: Buffer): boolean {
    return !this.#isGone && super.write(chunk)
  }

  protected sendEnd(trailers: Fields | undefined): void {
    if (this.#isGone) return
    if (trailers) this.response.addTrailers(joined(trailers.list))
    this.response.end()
    this.expectProgress()
  }

  cut(): void {
    // With an error, the stream is reset with INTERNAL_ERROR instead of NO_ERROR.
    this.response.stream.destroy(new Error('response cut short'))
  }

  get #isGone(): boolean {
    return this.response.stream.closed || this.response.stream.destroyed
  }

  #writeHead({ status, headers }: OutgoingHead): boolean {
    if (this.#isGone) return false
    // GOAWAY goes before the answer, so that the client's next request cannot cross it and be refused (RFC 9113 section 6.8).
    if (this.connection.isDraining) this.connection.session?.close()
    this.response.writeHead(status, joined(headers))
    return true
  }
}

/** Node's HTTP/2 refuses many repeated fields, so all but Set-Cookie are joined (RFC 9110 section 5.3). */
function joined(list: readonly string[]): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = Object.create(null)
  for (let i = 0; i < list.length; i += 2) {
    const name = (list[i] as string).toLowerCase()
    const value = list[i + 1] as string
    const earlier = headers[name]
    if (name === 'http2-settings' || name === 'upgrade') continue
    if (earlier === undefined) headers[name] = value
    else headers[name] = name === 'set-cookie' ? [earlier, value].flat() : `${earlier}, ${value}`
  }
  return headers
}
