// ethers and viem before ganache. Both send the calls of one moment as one JSON-RPC batch.
import { freePort } from '../../test/support/client.js'
import { ALL_CORES, start } from '../processes.js'
import { service } from './addresses.js'
import { arrivals, CLIENTS, times, writeTogether } from './clients.js'
import { installPackages, pathOf } from './packages.js'

const PAYEE = `0x${'12'.repeat(20)}`
/** A transaction keeps ganache busy for a while, so only some of the clients pay. */
const PAYERS = 5

export async function startGanache(accounts) {
  installPackages()
  const port = await freePort()
  const args = [
    '--server.host=127.0.0.1',
    `--server.port=${port}`,
    '--logging.quiet',
    `--wallet.totalAccounts=${accounts}`,
  ]
  const program = start(ALL_CORES, process.execPath, [pathOf('node_modules/ganache/dist/node/cli.js'), ...args])
  await program.listensOn(port)
  return { port, stop: program.stop }
}

function stackWith(name, connect) {
  const startChain = async () => {
    const { port, stop } = await startGanache(1)
    const direct = async (method, ...params) => {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
      return (await (await fetch(`http://127.0.0.1:${port}`, { method: 'POST', body })).json()).result
    }
    // While it mines, ganache can give two transactions one nonce. So it mines only when they are counted.
    await direct('miner_stop')
    const [from] = await direct('eth_accounts')
    const balance = async () => Number(await direct('eth_getBalance', PAYEE, 'latest'))
    const paid = () => direct('evm_mine').then(balance)
    // The node picks the nonce, so these are equal in all but their ids. Each adds one to the balance.
    const pay = (client) => client.send('eth_sendTransaction', [{ from, to: PAYEE, value: '0x1' }])
    // The read makes this a batch that only its second call forbids sharing.
    const watch = async (client) =>
      (await Promise.all([client.send('eth_gasPrice', []), client.send('eth_newFilter', [{ address: PAYEE }])]))[1]
    const open = async (url) => {
      const clients = await Promise.all(times(CLIENTS, (i) => connect(url, i)))
      return {
        async burst() {
          const expected = [Number(await direct('eth_blockNumber')), await balance()]
          return Promise.all(clients.map(async (client) => ({ got: (await client.read()).map(Number), expected })))
        },
        probe: async () => [
          ...(await writeTogether(clients.slice(0, PAYERS), pay, paid)),
          ...arrivals(CLIENTS, new Set(await Promise.all(clients.map(watch))).size),
        ],
      }
    }
    return { port, open, stop }
  }
  return { name, tag: 'post', start: startChain }
}

export const ethers = stackWith('ethers, ganache', async (url, i) => {
  const { FetchRequest, JsonRpcProvider } = await import('ethers')
  const request = new FetchRequest(url)
  for (const [name, value] of Object.entries(service(i))) request.setHeader(name, value)
  const provider = new JsonRpcProvider(request)
  // Each provider counts its ids from one, so each makes another number of calls first.
  await Promise.all(times(i + 1, () => provider.send('eth_chainId', [])))
  return {
    read: () => Promise.all([provider.getBlockNumber(), provider.getBalance(PAYEE)]),
    send: (method, params) => provider.send(method, params),
  }
})

export const viem = stackWith('viem with batching, ganache', async (url, i) => {
  const { createPublicClient, http } = await import('viem')
  // In one process, viem's clients draw ids from one counter, and those with equal URLs would fill one batch.
  // The fragment keeps their batches apart, and is never sent.
  const transport = http(`${url}/#${i}`, { batch: true, fetchOptions: { headers: service(i) } })
  const client = createPublicClient({ transport, cacheTime: 0 })
  return {
    read: () => Promise.all([client.getBlockNumber(), client.getBalance({ address: PAYEE })]),
    send: (method, params) => client.request({ method, params }),
  }
})
