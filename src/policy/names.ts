// What the proxy knows about request headers by their names.

export type NameTest = (name: string) => boolean

/** Matches whole names, and prefixes where a pattern ends in an asterisk. */
export function nameTest(patterns: readonly string[]): NameTest {
  const whole = new Set(patterns)
  const prefixes = patterns.filter((pattern) => pattern.endsWith('*')).map((pattern) => pattern.slice(0, -1))
  return (name) => whole.has(name) || prefixes.some((prefix) => name.startsWith(prefix))
}

/** Request ids and trace context. */
const ID_HEADERS = [
  ...['x-request-id', 'request-id', 'x-correlation-id', 'correlation-id', 'x-trace-id', 'x-ms-client-request-id'],
  ...[
    'traceparent',
    'tracestate',
    'b3',
    'x-b3-*',
    'uber-trace-id',
    'sentry-trace',
    'newrelic',
    'x-newrelic-transaction',
  ],
  ...['x-datadog-trace-id', 'x-datadog-parent-id', 'x-datadog-sampling-priority', 'x-datadog-origin', 'x-datadog-tags'],
  ...['x-amzn-trace-id', 'x-cloud-trace-context', 'grpc-trace-bin', 'x-ot-span-context'],
  ...['cf-ray', 'x-amz-cf-id', 'x-azure-ref', 'x-varnish'],
]

/** The client's software and address, and data about timing and hops. */
const CIRCUMSTANCE_HEADERS = [
  ...['user-agent', 'referer', 'priority', 'sec-ch-ua', 'sec-ch-ua-mobile', 'sec-ch-ua-platform'],
  ...['x-forwarded-for', 'x-real-ip', 'true-client-ip', 'cf-connecting-ip', 'fastly-client-ip', 'via', 'cdn-loop'],
  ...['x-request-start', 'x-queue-start', 'x-timer'],
  ...['x-envoy-attempt-count', 'x-envoy-expected-rq-timeout-ms', 'x-envoy-external-address'],
]

/** These leave the key only when `ignoreHeaders` names them in full. */
const IDENTITY_HEADERS = [
  ...['authorization', 'cookie', 'origin', 'x-api-key', 'api-key', 'apikey', 'x-apikey', 'x-api-token'],
  ...['x-auth-*', 'x-access-token', 'x-session-token', 'private-token', 'x-goog-api-key', 'x-functions-key'],
  ...['ocp-apim-subscription-key', 'x-amz-security-token', 'x-amzn-oidc-*', 'x-goog-iap-jwt-assertion'],
  ...['cf-access-jwt-assertion', 'client-cert', 'x-forwarded-client-cert', 'x-forwarded-access-token'],
  ...['x-forwarded-user', 'x-forwarded-email', 'remote-user', 'x-remote-user'],
]

/** These decide which site is meant or what form the response takes, and never leave the key. */
const FORM_HEADERS = [
  ...['host', 'x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix', 'forwarded'],
  ...['accept-encoding', 'content-type', 'content-encoding', 'range', 'if-*'],
]

/** These ask the origin to take a request for another method. */
export const METHOD_OVERRIDES = ['x-http-method-override', 'x-http-method', 'x-method-override']

export const isId: NameTest = nameTest(ID_HEADERS)
export const isCircumstance: NameTest = nameTest(CIRCUMSTANCE_HEADERS)
export const isIdentity: NameTest = nameTest(IDENTITY_HEADERS)
export const isForm: NameTest = nameTest(FORM_HEADERS)
