// Sends the proxy's traces to an OpenTelemetry collector. Copy this file into a folder of your own, and run there:
//
//   npm install @opentelemetry/sdk-trace-node @opentelemetry/exporter-trace-otlp-http \
//     @opentelemetry/instrumentation @opentelemetry/instrumentation-http @opentelemetry/resources
//   NODE_OPTIONS='--require ./tracing.cjs' singleflight-proxy localhost:3000
//
// The usual variables apply, such as OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_SERVICE_NAME and OTEL_TRACES_SAMPLER.
const { OTLPTraceExporter } = require('@opentelemetry/exporter-trace-otlp-http')
const { registerInstrumentations } = require('@opentelemetry/instrumentation')
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http')
const { resourceFromAttributes } = require('@opentelemetry/resources')
const { BatchSpanProcessor, NodeTracerProvider } = require('@opentelemetry/sdk-trace-node')

const provider = new NodeTracerProvider({
  resource: resourceFromAttributes({ 'service.name': process.env.OTEL_SERVICE_NAME ?? 'singleflight-proxy' }),
  spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter())],
})
provider.register()

const adminPort = Number(process.env.SFP_ADMIN_PORT ?? 9464)
registerInstrumentations({
  instrumentations: [
    // Probes and scrapes would drown the rest.
    new HttpInstrumentation({ ignoreIncomingRequestHook: ({ socket }) => socket.localPort === adminPort }),
  ],
})
// Instrumentation hooks into `require`, which the proxy's own imports do not use.
require('node:http')
require('node:https')
