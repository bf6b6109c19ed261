// Apollo Client before Apollo Server, which marks every response no-store.
import { hash } from 'node:crypto'
import { ApolloClient, ApolloLink, gql, HttpLink, InMemoryCache } from '@apollo/client'
import { PersistedQueryLink } from '@apollo/client/link/persisted-queries'
import { ApolloServer } from '@apollo/server'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { serve } from './express.js'

const CLIENTS = 30
const MUTATIONS = 5
const query = gql`query Stock($shop: String!) { stock(shop: $shop) }`
const mutation = gql`mutation Sell { sell }`

function stackWith(name, links) {
  const start = async () => {
    let sold = 0
    const server = new ApolloServer({
      typeDefs: 'type Query { stock(shop: String!): String } type Mutation { sell: Int }',
      resolvers: { Query: { stock: (_, { shop }) => `${shop} sold ${sold}` }, Mutation: { sell: () => ++sold } },
      stopOnTerminationSignals: false,
    })
    await server.start()
    const open = (url) => {
      const clients = Array.from({ length: CLIENTS }, () => {
        const link = ApolloLink.from([...links(), new HttpLink({ uri: `${url}/graphql` })])
        return new ApolloClient({ link, cache: new InMemoryCache() })
      })
      let sent = 0
      const ask = async (client, i) => {
        const shop = `shop ${i % 2}`
        const { data } = await client.query({ query, variables: { shop }, fetchPolicy: 'no-cache' })
        return { got: data.stock, expected: `${shop} sold ${sent}` }
      }
      return {
        // If identical mutations were ever merged, every later answer would be wrong.
        async prepare() {
          await Promise.all(clients.slice(0, MUTATIONS).map((client) => client.mutate({ mutation })))
          sent += MUTATIONS
        },
        burst: () => Promise.all(clients.map(ask)),
      }
    }
    return { ...(await serve(express().use('/graphql', express.json(), expressMiddleware(server)))), open }
  }
  return { name, start }
}

export const apollo = stackWith('Apollo Client and Server', () => [])
export const apolloPersisted = stackWith('The same with persisted queries', () => [
  new PersistedQueryLink({ sha256: (text) => hash('sha256', text) }),
])
