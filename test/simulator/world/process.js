// One process of the proxy, wired as the command wires it. This is the only file that loads the product.
import { pathToFileURL } from 'node:url'

const MODULES = [
  ...[
    'advice/adviser',
    'body/client',
    'config/resolve',
    'fleet/coordinator',
    'fleet/primary-backend',
    'flight/exchange',
  ],
  ...['http/fields', 'http/response', 'routing/router', 'server/handler', 'server/wire', 'service/wiring'],
  ...['telemetry/metrics', 'upstream/connection-pool', 'upstream/failures', 'upstream/upstream'],
  ...['upstream/permits', 'upstream/rate-log'],
]

/** `build` is a folder like `dist`. */
export async function loadProduct(build) {
  const root = build ? pathToFileURL(`${build}/`) : new URL('../../../dist/', import.meta.url)
  return Object.assign({}, ...(await Promise.all(MODULES.map((name) => import(new URL(`${name}.js`, root).href)))))
}

/** The config file of a run: its top-level policy, and the route `api` if it has one. */
export function optionsOf({ members = 1, memoryLimit }, { settings, route }) {
  const upstream = Array.from({ length: members }, (_, i) => `http://member${i}.test`)
  const routes = route ? [{ name: 'api', prefix: '/api', ...route }] : []
  return { upstream, ...(memoryLimit && { memoryLimit }), ...settings, routes }
}

export class Process {
  frozenUntil = 0
  cutOffUntil = 0
  readyAt = 0
  delay = { by: 0, until: 0 }
  /** The settings in force, as the scenario has them. */
  config
  #world
  #wiring
  #adviser
  #counts = []

  constructor(world, index, serial = index + 1) {
    this.#world = world
    this.index = index
    this.id = `${serial}`.padStart(12, '0')
  }

  /** `backendFor` is absent where it is the only process. */
  start(config, backendFor) {
    const { product, history, members, scenario } = this.#world
    const log = { child: () => log, debug() {}, info() {}, warn() {}, error: (what) => history.errors.push(what.err) }
    const settings = product.resolveOptions(optionsOf(scenario, config))
    const coordinator = backendFor && new product.Coordinator([backendFor(this)], this.id, log)
    const upstreams = new product.Upstreams(
      log,
      (url) => members.transportTo(url, this),
      new product.Rates(coordinator),
    )
    this.config = config
    this.#wiring = new product.Wiring(settings, { processId: this.id, coordinator, log, upstreams, salt: 'salt' })
    this.#adviser = new product.Adviser(settings, log)
    this.#listenToCounts(this.#wiring.sampler.traffic)
    void coordinator?.open()
  }

  /** Each count is collected as it is made. So none is an estimate, and each reason is known with its request. */
  #listenToCounts(traffic) {
    const { history, clock } = this.#world
    for (const name of ['addRequest', 'addCut', 'addFetch', 'addNotKept']) {
      const add = traffic[name].bind(traffic)
      traffic[name] = (...values) => {
        add(...values)
        const [count] = traffic.collect()
        const headers = values.find(({ head }) => head).head.toUpstream.list
        this.#counts.push(count)
        if (count.kind === 'fetch' || count.kind === 'not-kept')
          history.noted.push({ ...count, headers, process: this.index, at: clock.now() })
      }
    }
  }

  reload(config) {
    const { product, scenario } = this.#world
    this.config = config
    this.#wiring.configure(product.resolveOptions(optionsOf(scenario, config)))
  }

  serve({ method, target, headers, address }, client, upload) {
    const { product } = this.#world
    const peer = { address, protocol: 'http', isTrusted: false }
    const rawHeaders = Object.entries(headers).flat()
    const message = { rawHeaders, host: headers.host, target, httpVersion: '1.1', hasOpenStream: false, peer }
    const exchange = product.routed(this.#wiring, method, message, client, upload)
    if (exchange) product.serve(exchange, this.#wiring.flights)
  }

  /** As `POST /forget` does. */
  async forget({ path, prefix, tag, stale }) {
    const target = path ? { paths: [path] } : prefix ? { prefix } : { tags: [tag] }
    await this.#wiring.flights.invalidation.forget({ ...target, stale }, true)
  }

  /** What its admin port would show. */
  report() {
    const { stats, sampler, flights } = this.#wiring
    this.#adviser.add([{ ...sampler.collect(), counts: this.#counts }])
    const metrics = this.#world.product.routeMetrics([...stats])
    // Nothing judges the advice, but it must not throw.
    this.#adviser.config(true)
    return { metrics, endpoints: this.#adviser.endpoints(), flights: flights.flights.size }
  }
}
