import { once } from 'node:events'
import type net from 'node:net'
import { codeOf, messageOf, SetupError } from '../config/error.js'

const LISTEN_FAULTS: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'permission is denied',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the name does not resolve',
}

/** Tells the port. `settings` names the settings to change if this fails. */
export async function listen(server: net.Server, host: string, port: number, settings: string): Promise<number> {
  try {
    // The backlog is for bursts. The kernel lowers it to net.core.somaxconn.
    await once(server.listen({ host, port, backlog: 65_535 }), 'listening')
  } catch (error) {
    const cause = LISTEN_FAULTS[codeOf(error) ?? ''] ?? messageOf(error)
    throw new SetupError(`${settings}: cannot listen on ${host}:${port}: ${cause}.`)
  }
  return (server.address() as net.AddressInfo).port
}
