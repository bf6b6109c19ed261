// The tRPC client before a tRPC server. It sends the queries of one moment in one GET, and mutations by POST.
import { visitor } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

export const trpc = {
  name: 'tRPC with httpBatchLink',
  tag: 'get',
  async start() {
    installPackages()
    const { createTRPCClient, httpBatchLink } = await import('@trpc/client')
    const { initTRPC } = await import('@trpc/server')
    const { createHTTPServer } = await import('@trpc/server/adapters/standalone')
    let sold = 0
    const { router, procedure } = initTRPC.create()
    const shops = router({
      stock: procedure.input(String).query(({ input }) => `${input} sold ${sold}`),
      motto: procedure.query(() => 'Fresh daily'),
      sell: procedure.mutation(() => ++sold),
    })
    const open = (url) => {
      const clients = times(CLIENTS, (i) => createTRPCClient({ links: [httpBatchLink({ url, headers: visitor(i) })] }))
      const ask = async (client, i) => ({
        got: await Promise.all([client.stock.query(`shop ${i % 2}`), client.motto.query()]),
        expected: [`shop ${i % 2} sold ${sold}`, 'Fresh daily'],
      })
      return {
        burst: () => Promise.all(clients.map(ask)),
        probe: () =>
          writeTogether(
            clients,
            (client) => client.sell.mutate(),
            () => sold,
          ),
      }
    }
    return { ...(await serve(createHTTPServer({ router: shops }))), open }
  },
}
