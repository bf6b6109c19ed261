import { isIPv6 } from 'node:net'

export function urlOf(protocol: string, host: string, port: number): string {
  return `${protocol}://${isIPv6(host) ? `[${host}]` : host}:${port}`
}
