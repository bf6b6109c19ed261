// viem before ganache. Watchers poll the chain, and each payer pays a payee of their own and then reads that balance.
import assert from 'node:assert/strict'
import { times } from '../savings/clients.js'
import { startGanache } from '../savings/ethereum.js'

const [PAYERS, WATCHERS] = [5, 50]
const payeeOf = (i) => `0x${String(20 + i).repeat(20)}`

export const ethereum = {
  guide: 'GraphQL and JSON-RPC',
  software: 'ganache and viem',
  rate: 60,
  async start() {
    const { port, stop } = await startGanache(PAYERS)
    const { createPublicClient, http } = await import('../savings/viem.js')
    const open = async ({ url, fetchAs, random }) => {
      const clients = times(PAYERS + WATCHERS, (i) => {
        // viem takes an answer whatever its id, so that is checked here.
        const fetchFn = async (target, options) => {
          const answer = await fetchAs(i)(target, options)
          assert.equal((await answer.clone().json()).id, JSON.parse(options.body).id, "A call got another's id.")
          return answer
        }
        const { request } = createPublicClient({ transport: http(`${url}/rpc`, { fetchFn, retryCount: 0 }) })
        return (method, ...params) => request({ method, params })
      })
      const accounts = await clients[0]('eth_accounts')
      const payers = times(PAYERS, () => ({ sent: 0, paid: 0, turn: Promise.resolve() }))
      const filters = new Set()

      const readBalance = async (i) => {
        const { paid } = payers[i]
        // Each payer pays another amount, so that one payee's balance does not pass for another's.
        const payments = Number(await clients[i]('eth_getBalance', payeeOf(i), 'latest')) / 1000 ** i
        assert(payments >= paid && payments <= payers[i].sent, 'A balance was not that of its own payments.')
      }
      const pay = async (i) => {
        payers[i].sent++
        const value = `0x${(1000 ** i).toString(16)}`
        await clients[i]('eth_sendTransaction', { from: accounts[i], to: payeeOf(i), value })
        payers[i].paid++
        await readBalance(i)
      }
      const watch = async (call) => {
        const filter = await call('eth_newBlockFilter')
        assert(!filters.has(filter), 'Two watchers got one filter.')
        filters.add(filter)
      }
      const visit = async () => {
        const [kind, i] = [random.next(), random.between(0, PAYERS - 1)]
        const watcher = () => clients[PAYERS + random.between(0, WATCHERS - 1)]
        if (kind < 0.6) return assert(Number(await watcher()('eth_blockNumber')) >= 0, 'A block had no number.')
        if (kind < 0.96) return readBalance(i)
        if (kind < 0.98) return Promise.all([watch(watcher()), watch(watcher())])
        // ganache can give one nonce to two of an account's transactions that overlap.
        payers[i].turn = payers[i].turn.catch(() => {}).then(() => pay(i))
        return payers[i].turn
      }
      return { visit }
    }
    return { origins: { 'localhost:8545': port }, stop, open }
  },
}
