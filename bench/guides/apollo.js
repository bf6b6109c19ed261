// Apollo Client before Apollo Server. Guests and members send the same query, whose answer depends on the bearer token.
import assert from 'node:assert/strict'
import { ApolloClient, gql, HttpLink, InMemoryCache } from '@apollo/client'
import { ApolloServer } from '@apollo/server'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { times } from '../savings/clients.js'
import { serve } from '../savings/serve.js'

const [MEMBERS, GUESTS] = [10, 100]
const query = gql`query Home { products me cart }`
const mutation = gql`mutation Add { add }`

export const apollo = {
  guide: 'GraphQL and JSON-RPC',
  software: 'Apollo Server and Client',
  rate: 80,
  async start() {
    const carts = {}
    const server = new ApolloServer({
      typeDefs: 'type Query { products: [String], me: String, cart: Int } type Mutation { add: Int }',
      resolvers: {
        Query: { products: () => ['tea'], me: (_, __, { user }) => user, cart: (_, __, { user }) => carts[user] ?? 0 },
        Mutation: { add: (_, __, { user }) => (carts[user] = (carts[user] ?? 0) + 1) },
      },
      stopOnTerminationSignals: false,
    })
    await server.start()
    const context = ({ req }) => ({ user: req.headers.authorization?.replace('Bearer ', '') })
    const { port, stop } = await serve(
      express().use('/graphql', express.json(), expressMiddleware(server, { context })),
    )

    const open = ({ url, fetchAs, random }) => {
      const users = times(MEMBERS + GUESTS, (i) => {
        const name = i < MEMBERS ? `user${i}` : null
        const headers = name ? { authorization: `Bearer ${name}` } : {}
        const link = new HttpLink({ uri: `${url}/graphql`, headers, fetch: fetchAs(i) })
        // The client's own merging of queries would hide from the proxy what is being tested.
        const client = new ApolloClient({ link, cache: new InMemoryCache(), queryDeduplication: false })
        return { name, client, added: 0 }
      })
      const members = users.slice(0, MEMBERS)
      const read = async ({ name, client, added }) => {
        const { me, cart } = (await client.query({ query, fetchPolicy: 'no-cache' })).data
        assert.equal(me, name, `${name} got the answer of ${me}.`)
        assert(cart >= added, 'A query missed its own mutation.')
      }
      const add = async (member) => {
        await member.client.mutate({ mutation })
        member.added++
        await read(member)
      }
      const visit = () => {
        const [kind, member] = [random.next(), random.pick(members)]
        if (kind < 0.6) return read(users[MEMBERS + random.between(0, GUESTS - 1)])
        // A double click sends two equal mutations, and both must arrive.
        return kind < 0.96 ? read(member) : Promise.all([add(member), add(member)])
      }
      const finish = () => {
        for (const { name, added } of members) assert.equal(carts[name] ?? 0, added, 'A mutation was lost or repeated.')
      }
      return { visit, finish }
    }
    return { origins: { 'localhost:4000': port }, stop, open }
  },
}
