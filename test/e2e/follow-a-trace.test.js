// With the real OpenTelemetry SDK: the example for the command, and an app that instruments undici.
import { fileURLToPath } from 'node:url'
import { registerInstrumentations } from '@opentelemetry/instrumentation'
import { UndiciInstrumentation } from '@opentelemetry/instrumentation-undici'
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { expect, test } from 'vitest'
import { startPlugin } from '../support/plugin.js'
import { headers, startCommand, startOrigin, startProxy, withGates } from '../support/setup.js'

const EXAMPLE = fileURLToPath(new URL('../../config/tracing.cjs', import.meta.url))
const traceId = (i) => String(i + 1).repeat(32)
const inTrace = (i) => headers({ traceparent: `00-${traceId(i)}-${'a'.repeat(16)}-01` })
const parentsOf = ({ req }) => req.headersDistinct.traceparent

test.each([1, 2])("the example links each wait to the fetch's span, with %i worker", async (workers) => {
  const [origin, collector] = [await startOrigin(), await startOrigin()]
  collector.handler = (hit) => hit.answer('{}')
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_BSP_SCHEDULE_DELAY: '20',
    NODE_OPTIONS: `--require ${EXAMPLE}`,
  }
  const proxy = await startCommand({ upstream: origin.url, workers }, { env })
  const { all } = await proxy.gather(4, '/r', inTrace)
  // A request counts as a waiter before its worker has found the other's fetch. Answered then, it would fetch again.
  await expect
    .poll(async () => JSON.parse((await proxy.admin('/flights')).text).flights)
    .toMatchObject([{ waiters: 4 }])
  const hit = await origin.next()
  hit.answer()
  await all

  const spans = () =>
    collector.hits.flatMap(({ body }) =>
      JSON.parse(body).resourceSpans.flatMap((each) => each.scopeSpans.flatMap((scope) => scope.spans)),
    )
  const named = (name) => spans().filter((span) => span.name === `singleflight ${name}`)
  const hasParent = ({ parentSpanId }) => spans().some(({ spanId }) => spanId === parentSpanId)
  await expect.poll(() => named('wait').filter(hasParent).length).toBe(4)
  const [fetch, ...others] = named('fetch')
  const outcomeOf = ({ attributes }) => attributes.find(({ key }) => key === 'singleflight.outcome').value.stringValue
  expect([parentsOf(hit), others]).toEqual([[`00-${fetch.traceId}-${fetch.spanId}-01`], []])
  expect(
    named('wait')
      .map((span) => span.traceId)
      .sort(),
  ).toEqual([0, 1, 2, 3].map(traceId))
  expect(named('wait').map(outcomeOf).sort()).toEqual(['duplicate', 'duplicate', 'duplicate', 'leader'])
  expect(named('wait').map(({ links }) => links[0].spanId)).toEqual(Array(4).fill(fetch.spanId))
})

async function startExample(variables, workers = 1) {
  const [origin, collector] = [await startOrigin(), await startOrigin()]
  collector.handler = (hit) => hit.answer('{}')
  origin.handler = (hit) => hit.answer('', {}, 503)
  const env = { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, NODE_OPTIONS: `--require ${EXAMPLE}`, ...variables }
  const proxy = await startCommand({ upstream: origin.url, workers, adminToken: 'hush-hush' }, { env })
  await proxy.send('/r')
  proxy.child.kill('SIGTERM')
  await proxy.exited
  return { origin, sent: collector.hits.flatMap(({ body }) => JSON.parse(body).resourceSpans) }
}

const valuesOf = ({ attributes }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]))

test.each([1, 2])(
  "the example obeys the SDK's variables and sends its last spans at exit, with %i worker",
  async (workers) => {
    const variables = { OTEL_BSP_SCHEDULE_DELAY: '600000', OTEL_RESOURCE_ATTRIBUTES: 'team=a', OTEL_PROPAGATORS: 'b3' }
    const { origin, sent } = await startExample(variables, workers)
    const fetch = sent[0].scopeSpans.flatMap(({ spans }) => spans).find(({ name }) => name === 'singleflight fetch')
    expect(valuesOf(sent[0].resource)).toMatchObject({ team: 'a', 'service.name': 'singleflight-proxy' })
    expect(valuesOf(fetch)).toMatchObject({
      'server.address': '127.0.0.1',
      'server.port': origin.port,
      'error.type': '503',
    })
    expect(origin.hits[0].headers.b3).toContain(fetch.spanId)
    expect(JSON.stringify(sent)).not.toContain('hush')
  },
)

test('the example obeys OTEL_SDK_DISABLED', async () => {
  const { origin, sent } = await startExample({ OTEL_SDK_DISABLED: 'true' })
  expect({ sent, traceparent: origin.hits[0].headers.traceparent }).toEqual({ sent: [], traceparent: undefined })
})

const exporter = new InMemorySpanExporter()
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
registerInstrumentations({ instrumentations: [new UndiciInstrumentation()] })

test.each([
  ['createProxy', startProxy],
  ['the plugin', async (options) => withGates(await startPlugin(options))],
])('under instrumented undici, %s sends one traceparent, and a refetch stays in its own trace', async (_, start) => {
  exporter.reset()
  const origin = await startOrigin()
  const proxy = await start({ upstream: origin.url, hold: '1m' })
  const leader = proxy.send('/r', inTrace(0))
  const first = await origin.next()
  const { all } = await proxy.gather(1, '/r', () => inTrace(1))
  origin.handler = (hit) => hit.answer()
  first.answer('', { 'set-cookie': 'sid=1' })
  await Promise.all([leader, all])
  await proxy.send('/w', { method: 'POST', body: 'x', ...inTrace(2) })
  for (const i of [3, 4]) await proxy.send('/held', inTrace(i))

  expect(origin.hits.map((hit) => parentsOf(hit).map((value) => value.split('-')[1]))).toEqual(
    [0, 1, 2, 3].map((i) => [traceId(i)]),
  )
  const held = exporter.getFinishedSpans().find(({ attributes }) => attributes['singleflight.outcome'] === 'held')
  expect([held.spanContext().traceId, held.links[0].context.traceId]).toEqual([traceId(4), traceId(3)])
})

test('a trace header that requestHeaders removes is not put back', async () => {
  const [origin, collector] = [await startOrigin(), await startOrigin()]
  collector.handler = (hit) => hit.answer('{}')
  origin.handler = (hit) => hit.answer(hit.headers.traceparent ?? 'none')
  const env = { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, NODE_OPTIONS: `--require ${EXAMPLE}` }
  const routes = [{ name: 'theirs', prefix: '/theirs', requestHeaders: { traceparent: null } }]
  const proxy = await startCommand({ upstream: origin.url, routes }, { env })
  expect((await proxy.send('/ours', inTrace(0))).text).toContain(traceId(0))
  expect((await proxy.send('/theirs', inTrace(0))).text).toBe('none')
})
