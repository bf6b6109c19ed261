// What the proxy knows about request headers by their names.
import { NameTable } from '../http/name-table.js'

export type NameTest = (name: string) => boolean

/** Matches whole names, and prefixes where a pattern ends in an asterisk. */
export function nameTest(patterns: readonly string[]): NameTest {
  const whole = new Set(patterns)
  const prefixes = patterns.filter((pattern) => pattern.endsWith('*')).map((pattern) => pattern.slice(0, -1))
  return (name) => {
    for (const prefix of prefixes) if (name.startsWith(prefix)) return true
    return whole.has(name)
  }
}

/** CGI-style servers read `x-real-ip`, `x_real_ip` and `x.real.ip` as one header (RFC 3875 section 4.1.18). */
export function plainName(name: string): string {
  return name.replace(/[^a-z\d]/g, '-')
}

/** For the headers that the proxy protects, which it must know in every spelling that an origin would. */
export function inAnySpelling(patterns: readonly string[]): NameTest {
  const test = nameTest(patterns.map((pattern) => pattern.replace(/[^*]+/, plainName)))
  const known = new NameTable((name) => test(plainName(name)))
  return (name) => known.get(name)
}

/** Request ids and trace context. */
const ID_HEADERS = [
  ...['x-request-id', 'request-id', 'x-correlation-id', 'correlation-id', 'x-trace-id', 'x-ms-client-request-id'],
  ...['traceparent', 'tracestate', 'b3', 'x-b3-*', 'uber-trace-id', 'sentry-trace'],
  ...['newrelic', 'x-newrelic-transaction'],
  ...['x-datadog-trace-id', 'x-datadog-parent-id', 'x-datadog-sampling-priority', 'x-datadog-origin', 'x-datadog-tags'],
  ...['x-amzn-trace-id', 'x-cloud-trace-context', 'grpc-trace-bin', 'x-ot-span-context'],
  ...['elastic-apm-traceparent', 'x-dynatrace', 'x-instana-t', 'x-instana-s', 'sw8'],
  // Gateways and CDNs: Kong, Cloudflare, Varnish and Fastly, Akamai, Signal Sciences.
  ...['x-kong-request-id', 'kong-request-id', 'cf-ray', 'cf-request-id', 'x-varnish', 'x-fastly-request-id'],
  ...['akamai-grn', 'x-akamai-request-id', 'x-sigsci-requestid'],
  // Platforms: Vercel, Netlify, Fly, Render, Railway, Cloud Foundry, Google.
  ...['x-vercel-id', 'x-nf-request-id', 'fly-request-id', 'fly-traceparent', 'fly-tracestate', 'rndr-id'],
  ...['x-railway-request-id', 'x-vcap-request-id', 'x-appengine-request-log-id', 'function-execution-id'],
  // Azure and AWS.
  ...['x-azure-ref', 'x-appgw-trace-id', 'x-arr-log-id', 'x-ms-request-id', 'x-ms-correlation-request-id'],
  ...['client-request-id', 'x-amz-cf-id', 'x-amzn-requestid', 'amz-sdk-invocation-id'],
]

/** The client's address, as platforms pass it on. */
export const PLATFORM_ADDRESS_HEADERS = [
  ...['fly-client-ip', 'x-vercel-forwarded-for', 'x-vercel-proxied-for', 'x-nf-client-connection-ip'],
  ...['x-azure-clientip', 'x-azure-socketip', 'x-client-ip', 'x-client-port', 'client-ip', 'x-original-forwarded-for'],
]
export const ADDRESS_HEADERS = [
  ...['x-real-ip', 'true-client-ip', 'cf-connecting-ip', 'fastly-client-ip', 'x-envoy-external-address'],
  ...PLATFORM_ADDRESS_HEADERS,
]

/** The client's software and address, and the page that it came from. */
const CLIENT_HEADERS = [
  ...['user-agent', 'x-amz-user-agent', 'referer', 'sec-ch-ua', 'sec-ch-ua-mobile', 'sec-ch-ua-platform'],
  // The first has the name of the client's machine in it, and the second an id for each call.
  ...['x-stripe-client-user-agent', 'x-goog-api-client'],
  ...['x-forwarded-for', ...ADDRESS_HEADERS],
]

/** Those, and data about timing, hops and retries. */
const CIRCUMSTANCE_HEADERS = [
  ...CLIENT_HEADERS,
  ...[
    'priority',
    'via',
    'cdn-loop',
    'fastly-ff',
    'akamai-origin-hop',
    'x-azure-requestchain',
    'x-azure-requestchainv2',
  ],
  ...['x-request-start', 'x-queue-start', 'x-timer', 'connect-time', 'total-route-time'],
  ...['x-envoy-attempt-count', 'x-envoy-expected-rq-timeout-ms', 'amz-sdk-request', 'amz-sdk-retry'],
  // What SDKs report of their earlier calls. A header that selects an API's version or form is not among these.
  ...['x-stripe-client-telemetry', 'x-stainless-retry-count'],
]

export const NOISE_HEADERS = [...ID_HEADERS, ...CIRCUMSTANCE_HEADERS]

/** Credentials leave the key only when `ignoreHeaders` names them in full. */
const CREDENTIAL_HEADERS = [
  ...['authorization', 'cookie', 'x-api-key', 'api-key', 'apikey', 'x-apikey', 'x-api-token'],
  ...['x-auth-*', 'x-access-token', 'x-session-token', 'private-token', 'x-goog-api-key', 'x-functions-key'],
  ...['ocp-apim-subscription-key', 'x-amz-security-token', 'x-amzn-oidc-*', 'x-goog-iap-jwt-assertion'],
  ...['cf-access-jwt-assertion', 'client-cert', 'x-forwarded-client-cert', 'x-forwarded-access-token'],
  ...['x-forwarded-user', 'x-forwarded-email', 'remote-user', 'x-remote-user'],
]

/** They have the same protection, but no response can cross them. Origin says where a request is from, not from whom. */
const CONTEXT_HEADERS = ['origin', 'mcp-session-id', 'mcp-protocol-version', 'x-scope-orgid', 'git-protocol']

/** These decide which site is meant or what form the response takes, and never leave the key. */
const FORM_HEADERS = [
  ...['host', 'x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix', 'forwarded'],
  ...['accept-encoding', 'content-type', 'content-encoding', 'range', 'a-im', 'if-*'],
]

/** These ask the origin to take a request for another method. */
export const isMethodOverride: NameTest = inAnySpelling([
  'x-http-method-override',
  'x-http-method',
  'x-method-override',
])
/** Only a proxy may send these. */
export const isForwarding: NameTest = inAnySpelling(['forwarded', 'x-forwarded-*', 'x-real-ip'])

export const isId: NameTest = nameTest(ID_HEADERS)
export const isCircumstance: NameTest = nameTest(CIRCUMSTANCE_HEADERS)
export const isOfTheClient: NameTest = nameTest(CLIENT_HEADERS.filter((name) => name !== 'x-client-port'))
export const isIdentity: NameTest = inAnySpelling([...CREDENTIAL_HEADERS, ...CONTEXT_HEADERS])
export const isForm: NameTest = inAnySpelling(FORM_HEADERS)
export const isCredential: NameTest = inAnySpelling(CREDENTIAL_HEADERS)

export const VALIDATORS: readonly string[] = ['if-modified-since', 'if-none-match']
export const isValidator: NameTest = nameTest(VALIDATORS)

export const SCOPE = 'singleflight-scope'
export const isScopeHeader: NameTest = inAnySpelling([SCOPE])
