// Makes `request.ip` follow `trustProxy` as the rest of the proxy does. Some balancers add the client's port to
// X-Forwarded-For, and with it each connection would count as another client in a rate limit.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { withoutPort } from '../http/fields.js'

const WITHOUT_PORTS: PropertyDescriptorMap & ThisType<FastifyRequest> = {
  ip: {
    configurable: true,
    get(): string | undefined {
      // A closed socket has no address.
      const address: string | undefined = Reflect.get(Object.getPrototypeOf(this), 'ip', this)
      return address && withoutPort(address)
    },
  },
  ips: {
    configurable: true,
    get(): string[] | undefined {
      return Reflect.get(Object.getPrototypeOf(this), 'ips', this)?.map(withoutPort)
    },
  },
}

/** Call it before the plugins load. Fastify lets no decorator replace its own getters. */
export function hidePorts(app: FastifyInstance): void {
  app.addHook('onRequest', (request, _reply, done) => {
    if (request.headers['x-forwarded-for'] !== undefined) Object.defineProperties(request, WITHOUT_PORTS)
    done()
  })
}
