// Apollo Client before Apollo Server, which marks every response no-store.
import { hash } from 'node:crypto'
import { ApolloClient, ApolloLink, gql, HttpLink, InMemoryCache } from '@apollo/client'
import { PersistedQueryLink } from '@apollo/client/link/persisted-queries'
import { ApolloServer } from '@apollo/server'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { serve } from './serve.js'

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
      const clients = times(CLIENTS, (i) => {
        const link = ApolloLink.from([...links(), new HttpLink({ uri: `${url}/graphql`, headers: service(i) })])
        return new ApolloClient({ link, cache: new InMemoryCache() })
      })
      const ask = async (client, i) => {
        const shop = `shop ${i % 2}`
        const { data } = await client.query({ query, variables: { shop }, fetchPolicy: 'no-cache' })
        return { got: data.stock, expected: `${shop} sold ${sold}` }
      }
      return {
        burst: () => Promise.all(clients.map(ask)),
        probe: () =>
          writeTogether(
            clients,
            (client) => client.mutate({ mutation }),
            () => sold,
          ),
      }
    }
    return { ...(await serve(express().use('/graphql', express.json(), expressMiddleware(server)))), open }
  }
  return { name, tag: 'post', start }
}

export const apollo = stackWith('Apollo Client and Server', () => [])
export const apolloPersisted = stackWith('Apollo with persisted queries', () => [
  new PersistedQueryLink({ sha256: (text) => hash('sha256', text) }),
])
