// Sends the proxy's traces to an OpenTelemetry collector. Copy this file into a folder of your own, and run there:
//
//   npm install @opentelemetry/sdk-node@0.223 @opentelemetry/instrumentation-http@0.223
//   NODE_OPTIONS='--require ./tracing.cjs' singleflight-proxy localhost:3000
//
// The SDK's variables apply, such as OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_RESOURCE_ATTRIBUTES, OTEL_PROPAGATORS,
// OTEL_TRACES_SAMPLER and OTEL_SDK_DISABLED. The command sends the last spans before it exits.
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http')
const { NodeSDK } = require('@opentelemetry/sdk-node')

const { env } = process
if (!env.OTEL_RESOURCE_ATTRIBUTES?.includes('service.name=')) env.OTEL_SERVICE_NAME ??= 'singleflight-proxy'
env.OTEL_EXPORTER_OTLP_PROTOCOL ??= 'http/json'
// Metrics are on the admin port, and logs on standard output.
env.OTEL_METRICS_EXPORTER ??= 'none'
env.OTEL_LOGS_EXPORTER ??= 'none'
// The process detector would send the command line, which may have a token or a password in it.
env.OTEL_NODE_RESOURCE_DETECTORS ??= 'env'

const adminPort = Number(env.SFP_ADMIN_PORT ?? 9464)
new NodeSDK({
  instrumentations: [
    // Probes and scrapes would drown the rest.
    new HttpInstrumentation({ ignoreIncomingRequestHook: ({ socket }) => socket.localPort === adminPort }),
  ],
}).start()
// Instrumentation hooks into `require`, which the proxy's own imports do not use.
require('node:http')
require('node:https')
