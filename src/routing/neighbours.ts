// Routes that have a member in common reach one origin, so a write through either counts for both.
import type { RouteSettings } from '../config/schema.js'
import { basePathOf } from '../http/path.js'
import type { Mount } from './location.js'
import { moved } from './writes.js'

interface Around {
  /** The names of the upstreams that have a member in common with the route's, which is among them. */
  upstreams: string[]
  /** From the route's own paths to the origin's. */
  inwards: Mount[]
  /** From the origin's paths to those of each route. It is empty where no route changes a path. */
  outwards: Mount[]
}

const names = new WeakMap<object, string>()

export class Neighbours {
  readonly #routes: readonly RouteSettings[]
  readonly #byRoute = new WeakMap<RouteSettings, Around>()

  constructor(routes: readonly RouteSettings[]) {
    this.#routes = routes
  }

  upstreamsOf(route: RouteSettings): readonly string[] {
    return this.#around(route).upstreams
  }

  /** These paths of a route, and those by which other routes reach the same paths of the origin. */
  withOtherNames(route: RouteSettings, paths: string[]): string[] {
    const { inwards, outwards } = this.#around(route)
    if (outwards.length === 0) return paths
    const atOrigin = paths.flatMap((path) => inwards.flatMap((mount) => moved(path, mount)))
    return [...new Set([...paths, ...atOrigin.flatMap((path) => outwards.flatMap((mount) => moved(path, mount)))])]
  }

  /** The route need not be one of those that it was made with, as after a reload or in another registration of the plugin. */
  #around(route: RouteSettings): Around {
    const known = this.#byRoute.get(route)
    if (known) return known
    const servers = serversOf(route)
    const others = this.#routes.filter((other) => serversOf(other).some((server) => servers.includes(server)))
    // The origin's path does not tell which value a prefix such as `/orgs/:org` had.
    const back = others.flatMap(mountsOf).filter(({ from }) => !from.includes('/:'))
    const outwards = [...new Map(back.map(({ from, to }) => [`${from} ${to}`, { from: to, to: from }])).values()]
    const inwards = mountsOf(route)
    const changesPaths = [...inwards, ...outwards].some(({ from, to }) => from !== to)
    const around = {
      upstreams: [...new Set([route, ...others].map(upstreamNameOf))],
      inwards,
      outwards: changesPaths ? outwards : [],
    }
    this.#byRoute.set(route, around)
    return around
  }
}

/** Equal for routes to the same servers, whatever their order and base paths. */
export function upstreamNameOf(route: RouteSettings): string {
  const name = names.get(route.upstream) ?? serversOf(route).sort().join()
  names.set(route.upstream, name)
  return name
}

function serversOf({ upstream }: RouteSettings): string[] {
  return [...new Set(upstream.map((url) => new URL(url).host || url))]
}

function mountsOf({ upstream, stripPrefix, prefix = '' }: RouteSettings): Mount[] {
  return [...new Set(upstream.map(basePathOf))].map((to) => ({ from: stripPrefix ? prefix : '', to }))
}
