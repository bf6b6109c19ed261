// Shows the plugin's counts in a registry, which several registrations may share.
import { type Metric, sumOf } from '../telemetry/metrics.js'

/** A Registry of prom-client, or of its successor @prometheus-io/client. */
export interface MetricRegistry {
  registerMetric(metric: never): void
  getSingleMetric(name: string): unknown
  removeSingleMetric(name: string): void
}

type Source = () => Metric[]

const sourcesByRegistry = new WeakMap<MetricRegistry, Set<Source>>()

/** Gives the function that takes these counts out again. */
export function publishMetrics(registry: MetricRegistry, source: Source): () => void {
  const sources = sourcesByRegistry.get(registry) ?? new Set()
  sourcesByRegistry.set(registry, sources.add(source))
  const all = source()

  // A scrape asks for one metric after another in the same turn, so they are worked out once.
  let scrape: Metric[] | undefined
  const valuesOf = (name: string): Metric['values'] => {
    if (!scrape) queueMicrotask(() => (scrape = undefined))
    scrape ??= sumOf([...sources].map((each) => each()))
    return scrape.find((metric) => metric.name === name)?.values ?? []
  }
  // prom-client's own classes cannot be given a histogram's buckets. A registry takes any object with `get`.
  for (const metric of all.filter(({ name }) => !registry.getSingleMetric(name))) {
    const entry = {
      ...metric,
      get: async () => ({ ...metric, name: entry.name, values: valuesOf(metric.name) }),
      reset() {},
    }
    registry.registerMetric(entry as never)
  }
  return () => {
    sources.delete(source)
    if (sources.size === 0) for (const { name } of all) registry.removeSingleMetric(name)
  }
}
