// A client's request as it will go upstream.

import type { Context } from '@opentelemetry/api'
import type { Policy } from '../config/schema.js'
import { detach } from '../http/digest.js'
import type { Addressed } from '../routing/location.js'
import type { RequestHead } from './request-head.js'

export interface Request extends Addressed {
  readonly method: string
  readonly head: RequestHead
  /** Present where the whole body is in memory. */
  readonly body: Buffer | undefined
  /** Keeps the body charged to `memoryLimit` until the function that this gives is called. */
  readonly retainBody?: () => () => void
  /** Stands in the key for a body that no protocol has read. */
  readonly bodyDigest?: string | undefined
  /** Present where a protocol has shown that this POST is a read. */
  readonly reading?: Reading | undefined
  /** In the Fastify plugin the app chooses these for each request. */
  readonly dispatch?: DispatchOptions
  /** Present where an OpenTelemetry SDK is loaded. */
  readonly tracing?: Tracing | undefined
  /** Present where there is an access log, whose line waits for the size of the answer. */
  readonly delivery?: { readonly bytes: number; whenClosed(run: () => void): void } | undefined
}

export interface Tracing {
  /** Taken on arrival, because all that follows may run in the async context of another client's fetch. */
  readonly parent: Context
  /** Its latest fetch's trace id, span id and flags. It is text, since it travels to other processes. */
  fetchSpan?: string
}

export interface Reading {
  readonly protocol: Policy['protocols'][number]
  /** Stands in the key for the body. */
  readonly key: string
  /** The ids of its JSON-RPC calls, as the bytes that it sent. They are not in the key. */
  readonly ids?: readonly Buffer[] | undefined
}

export interface DispatchOptions {
  origin: string | undefined
  headersTimeout: number | undefined
  bodyTimeout: number | undefined
  /** Where there are scope lookups, the base path of the upstream that was chosen. Otherwise it is empty. */
  lookupBase: string
  /** All of the above. Requests that differ in any of them share no fetch. */
  key: string
}

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'PROPFIND', 'REPORT', 'SEARCH'])

/** RFC 9110 section 9.2.1, and the safe methods of the IANA registry that Node parses. */
export function isSafe(method: string): boolean {
  return SAFE_METHODS.has(method)
}

/** Whether the scheme authenticates the connection rather than the request (RFC 4559 section 6). */
export function bindsConnection({ toUpstream: fields }: RequestHead): boolean {
  return fields.all('authorization').some((value) => /^(ntlm|negotiate)\b/i.test(value))
}

export interface Trace {
  requestId?: string | undefined
  traceId?: string | undefined
  /** The span of its fetch. */
  span?: string | undefined
  /** The member that it was sent to. */
  upstream?: string | undefined
}

export function traceOf(head: RequestHead): Trace {
  const { toUpstream: fields, sentTo } = head
  // What `requestHeaders` sets is a secret.
  const get = (name: string): string | undefined =>
    fields.has(name) && !head.isEdited(name) ? fields.get(name) : undefined
  const requestId = get('x-request-id') ?? get('request-id') ?? get('x-correlation-id')
  const traceId =
    get('traceparent')?.split('-')[1] ?? get('x-b3-traceid') ?? get('x-datadog-trace-id') ?? get('x-amzn-trace-id')
  return {
    requestId: requestId && detach(requestId.slice(0, 128)),
    traceId: traceId && detach(traceId.slice(0, 128)),
    upstream: sentTo,
  }
}
