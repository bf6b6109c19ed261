// Spans for waits and fetches, where an OpenTelemetry SDK is loaded.
//
// A copy of the API sees no SDK that an older minor version has registered, so package.json stays at the one that SDKs use.
import { setTimeout as sleep } from 'node:timers/promises'
import {
  type Attributes,
  type Context,
  context,
  createContextKey,
  type Link,
  type ProxyTracerProvider,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api'
import type { Fields } from '../http/fields.js'
import type { Request, Tracing } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import type { RequestRecord } from './stats.js'

const NAME = 'singleflight-proxy'
const FLUSH_TIME = 2000
/** The key that `suppressTracing` of @opentelemetry/core sets. Keys are equal by their text. */
const SUPPRESSED = createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING')

/** Only an SDK sets a propagator. Without one, this check is all that tracing costs. */
export function tracingOf(head: RequestHead): Tracing | undefined {
  if (propagation.fields().length === 0) return undefined
  if (trace.getActiveSpan()) return { parent: context.active() }
  const { toUpstream: fields } = head
  return {
    parent: propagation.extract(ROOT_CONTEXT, fields, { keys: () => fields.names, get: (_, name) => fields.get(name) }),
  }
}

/** One attempt, until its response's head. */
export function startFetchSpan(
  { tracing, method, dispatch }: Request,
  route: string,
  upstream: string,
): FetchSpan | undefined {
  if (!tracing) return undefined
  const attributes = {
    'singleflight.route': route,
    'singleflight.upstream': upstream,
    'http.request.method': method,
    ...serverAttributesOf(dispatch?.origin ?? upstream),
  }
  const span = trace
    .getTracer(NAME)
    .startSpan('singleflight fetch', { kind: SpanKind.CLIENT, attributes }, tracing.parent)
  const { traceId, spanId, traceFlags } = span.spanContext()
  tracing.fetchSpan = `${traceId}-${spanId}-${traceFlags}`
  return new FetchSpan(span, trace.setSpan(tracing.parent, span))
}

/** The span is made when the wait is over, so that a waiter need not carry one. */
export function traceWait(tracing: Tracing, route: string, { outcome, reason, waitMs, fetchIds }: RequestRecord): void {
  if (outcome === 'bypass') return
  const attributes = {
    'singleflight.route': route,
    'singleflight.outcome': outcome,
    'singleflight.reason': reason,
    'singleflight.flight': fetchIds?.flightId,
  }
  const links = linksTo(fetchIds?.leaderTrace.span ?? tracing.fetchSpan)
  trace
    .getTracer(NAME)
    .startSpan('singleflight wait', { startTime: Date.now() - waitMs, attributes, links }, tracing.parent)
    .end()
}

export class FetchSpan {
  readonly #span: Span
  readonly #context: Context

  constructor(span: Span, within: Context) {
    this.#span = span
    this.#context = within
  }

  /** Puts this span in place of the client's. undici's instrumentation is kept out, as it would add a second header. */
  send<Result>({ head }: Request, fields: Fields, send: (fields: Fields) => Result): Result {
    const own: Record<string, string> = {}
    propagation.inject(this.#context, own)
    for (const name of Object.keys(own)) if (head.isEdited(name)) delete own[name]
    const names = Object.keys(own).map((name) => name.toLowerCase())
    const traced = fields.filter((name) => !names.includes(name))
    for (const [name, value] of Object.entries(own)) traced.add(name, value)
    return context.with(ROOT_CONTEXT.setValue(SUPPRESSED, true), () => send(traced))
  }

  end(result: string, status: number | undefined): void {
    const span = this.#span
    if (!span.isRecording()) return
    span.setAttributes({ 'singleflight.result': result, 'http.response.status_code': status })
    if (status === undefined ? result !== 'aborted' : status >= 500)
      span.setStatus({ code: SpanStatusCode.ERROR }).setAttribute('error.type', String(status ?? result))
    span.end()
  }
}

/** An SDK sends spans in batches, and the last would be lost at exit. */
export async function flushSpans(): Promise<void> {
  const provider = (trace.getTracerProvider() as Partial<ProxyTracerProvider>).getDelegate?.()
  const flushed = (provider as { forceFlush?(): Promise<void> } | undefined)?.forceFlush?.()
  if (flushed) await Promise.race([flushed.catch(() => {}), sleep(FLUSH_TIME, undefined, { ref: false })])
}

function serverAttributesOf(upstream: string): Attributes {
  const { protocol, hostname, port, pathname } = new URL(upstream)
  if (protocol === 'unix:') return { 'server.address': pathname }
  return {
    'server.address': hostname.replace(/^\[|\]$/g, ''),
    'server.port': Number(port || (protocol === 'https:' ? 443 : 80)),
  }
}

function linksTo(span = ''): Link[] {
  const [, traceId, spanId, flags] = /^([\da-f]{32})-([\da-f]{16})-(\d+)$/.exec(span) ?? []
  return traceId && spanId ? [{ context: { traceId, spanId, traceFlags: Number(flags) } }] : []
}
