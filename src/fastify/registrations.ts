// What the plugin's registrations in one app know of each other, so that a write through one is seen through all.
import type { FastifyInstance } from 'fastify'
import type { FlightTable } from '../flight/flight-table.js'
import type { Mount } from '../routing/location.js'

export interface Registrations {
  tables: Set<FlightTable>
  identities: string[]
  mounts: Mount[]
}

/** An app's server is the one thing that all its scopes have in common. */
const byServer = new WeakMap<object, Registrations>()

export function registrationsIn({ server }: FastifyInstance): Registrations {
  const registrations = byServer.get(server) ?? { tables: new Set(), identities: [], mounts: [] }
  byServer.set(server, registrations)
  return registrations
}
