// The MCP SDK's client before its server, over Streamable HTTP, without sessions and with answers in JSON.
import express from 'express'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

const STOCK = 'shop://stock'

async function connect(url, i) {
  const { Client } = await import('@modelcontextprotocol/sdk/client/index.js')
  const { StreamableHTTPClientTransport } = await import('@modelcontextprotocol/sdk/client/streamableHttp.js')
  const client = new Client({ name: 'agent', version: '1.0.0' })
  await client.connect(
    new StreamableHTTPClientTransport(new URL('/mcp', url), { requestInit: { headers: service(i) } }),
  )
  // Each client counts its ids from zero, so each makes another number of calls first.
  await Promise.all(times(i + 1, () => client.ping()))
  return client
}

export const mcp = {
  name: 'MCP SDK, tools/list and resources/read',
  tag: 'post',
  async start() {
    installPackages()
    const { McpServer } = await import('@modelcontextprotocol/sdk/server/mcp.js')
    const { StreamableHTTPServerTransport } = await import('@modelcontextprotocol/sdk/server/streamableHttp.js')
    let sold = 0
    const answer = async (req, res) => {
      const server = new McpServer({ name: 'shop', version: '1.0.0' })
      server.registerTool('sell', {}, () => ({ content: [{ type: 'text', text: `${++sold}` }] }))
      server.registerResource('stock', STOCK, {}, () => ({ contents: [{ uri: STOCK, text: `sold ${sold}` }] }))
      const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined, enableJsonResponse: true })
      res.on('close', () => server.close())
      await server.connect(transport)
      await transport.handleRequest(req, res, req.body)
    }
    const app = express()
      .post('/mcp', express.json(), answer)
      .all('/mcp', (_req, res) => res.sendStatus(405))
    const open = async (url) => {
      const clients = await Promise.all(times(CLIENTS, (i) => connect(url, i)))
      const ask = async (client) => {
        const [{ tools }, { contents }] = await Promise.all([client.listTools(), client.readResource({ uri: STOCK })])
        return { got: [tools[0].name, contents[0].text], expected: ['sell', `sold ${sold}`] }
      }
      return {
        burst: () => Promise.all(clients.map(ask)),
        probe: () =>
          writeTogether(
            clients,
            (client) => client.callTool({ name: 'sell' }),
            () => sold,
          ),
        close: () => Promise.all(clients.map((client) => client.close())),
      }
    }
    return { ...(await serve(app)), open }
  },
}
