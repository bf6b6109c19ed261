import { BlockList, isIP, isIPv6, type Socket } from 'node:net'

export type Trusts = (address: string) => boolean

/** Gives the test of whether `trustProxy` covers an address. */
export function trustIn(networks: readonly string[]): Trusts {
  const trusted = new BlockList()
  for (const network of networks) {
    const [address = '', bits] = network.split('/')
    const isV6 = isIPv6(address)
    trusted.addSubnet(address, Number(bits ?? (isV6 ? 128 : 32)), isV6 ? 'ipv6' : 'ipv4')
  }
  return (address) =>
    networks.length > 0 && isIP(address) > 0 && trusted.check(address, address.includes(':') ? 'ipv6' : 'ipv4')
}

export function addressOf(socket: Socket): string {
  return (socket.remoteAddress ?? 'unknown').replace(/^::ffff:(?=\d+\.)/, '')
}
