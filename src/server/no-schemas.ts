import type { FastifyServerOptions } from 'fastify'

function refuse(): never {
  throw new Error('this app has no schemas')
}

/** For an app whose routes have no schemas. Otherwise Fastify loads its compilers, which takes a tenth of start-up. */
export const NO_SCHEMAS: FastifyServerOptions = {
  schemaController: { compilersFactory: { buildValidator: () => refuse, buildSerializer: () => refuse } },
}
