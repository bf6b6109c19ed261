/** An answer that the proxy gives itself. Its texts are fixed: they never show an address or a client's input. */
export class Failure {
  readonly status: number
  /** The proxy error type of RFC 9209 section 2.3. */
  readonly error: string
  readonly detail: string
  /** In seconds. */
  readonly retryAfter: number | undefined
  /** The transport's own error. It is for logs and for the app around the plugin, never for a client. */
  readonly cause: Error | undefined

  constructor(status: number, error: string, detail: string, retryAfter?: number, cause?: Error) {
    this.status = status
    this.error = error
    this.detail = detail
    this.retryAfter = retryAfter
    this.cause = cause
  }

  causedBy(cause: Error): Failure {
    return new Failure(this.status, this.error, this.detail, this.retryAfter, cause)
  }

  /** This proxy's member of Proxy-Status. The name of a TLS error does not say what to mend, so its text goes along. */
  get proxyStatus(): string {
    const details = this.error.startsWith('tls_') ? `; details=${JSON.stringify(this.detail)}` : ''
    return `singleflight; error=${this.error}${details}`
  }

  /** Whether the proxy declined the request, as opposed to the origin failing it. */
  get isRejection(): boolean {
    return this.status !== 502 && this.status !== 504
  }
}

export function badRequest(detail: string, status = 400): Failure {
  return new Failure(status, 'http_request_error', detail)
}

export const INTERNAL_ERROR = new Failure(502, 'proxy_internal_error', 'The proxy could not pass the response on.')
export const SLOW_REQUEST = badRequest('The request did not arrive in time.', 408)
export const LARGE_BODY = badRequest("The request's body is too large.", 413)
export const LARGE_HEAD = badRequest('The request has too many or too large headers.', 431)
