// Makes `request.ip` follow `trustProxy` as the rest of the proxy does. Some balancers add the client's port to
// X-Forwarded-For, and with it each connection would count as another client in a rate limit.
import type { FastifyInstance, FastifyRequest } from 'fastify'

const WITHOUT_PORTS: PropertyDescriptorMap & ThisType<FastifyRequest> = {
  ip: {
    configurable: true,
    get(): string | undefined {
      return withoutPort(Reflect.get(Object.getPrototypeOf(this), 'ip', this))
    },
  },
  ips: {
    configurable: true,
    get(): string[] | undefined {
      return Reflect.get(Object.getPrototypeOf(this), 'ips', this)?.map(withoutPort)
    },
  },
}

/** A closed socket has no address. */
export function withoutPort(address: string | undefined): string | undefined {
  return address?.replace(/^\[(.*)\](:\d+)?$|^([^:]*):\d+$/, '$1$3')
}

/** Call it before the plugins load. Fastify lets no decorator replace its own getters. */
export function hidePorts(app: FastifyInstance): void {
  app.addHook('onRequest', (request, _reply, done) => {
    if (request.headers['x-forwarded-for'] !== undefined) Object.defineProperties(request, WITHOUT_PORTS)
    done()
  })
}
