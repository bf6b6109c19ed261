// Apollo Client and urql before Apollo Server, which marks every response no-store.
import { hash } from 'node:crypto'
import { ApolloClient, ApolloLink, gql, HttpLink, InMemoryCache } from '@apollo/client'
import { PersistedQueryLink } from '@apollo/client/link/persisted-queries'
import { ApolloServer } from '@apollo/server'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

const query = gql`query Stock($shop: String!) { stock(shop: $shop) }`
const mutation = gql`mutation Sell { sell }`

const apolloClient = (links) => (url, headers) => {
  const link = ApolloLink.from([...links(), new HttpLink({ uri: url, headers })])
  const client = new ApolloClient({ link, cache: new InMemoryCache() })
  return {
    ask: (variables) => client.query({ query, variables, fetchPolicy: 'no-cache' }),
    write: () => client.mutate({ mutation }),
  }
}

/** `load` gives the function that makes one client. */
function stackWith(name, tag, load) {
  const start = async () => {
    const connect = await load()
    let sold = 0
    const server = new ApolloServer({
      typeDefs: 'type Query { stock(shop: String!): String } type Mutation { sell: Int }',
      resolvers: { Query: { stock: (_, { shop }) => `${shop} sold ${sold}` }, Mutation: { sell: () => ++sold } },
      stopOnTerminationSignals: false,
    })
    await server.start()
    const open = (url) => {
      const clients = times(CLIENTS, (i) => connect(`${url}/graphql`, service(i)))
      const ask = async (client, i) => {
        const shop = `shop ${i % 2}`
        const { data } = await client.ask({ shop })
        return { got: data.stock, expected: `${shop} sold ${sold}` }
      }
      return {
        burst: () => Promise.all(clients.map(ask)),
        probe: () =>
          writeTogether(
            clients,
            (client) => client.write(),
            () => sold,
          ),
      }
    }
    return { ...(await serve(express().use('/graphql', express.json(), expressMiddleware(server)))), open }
  }
  return { name, tag, start }
}

export const apollo = stackWith('Apollo Client and Server', 'post', () => apolloClient(() => []))
export const apolloPersisted = stackWith('Apollo with persisted queries', 'post', () =>
  apolloClient(() => [new PersistedQueryLink({ sha256: (text) => hash('sha256', text) })]),
)

/** It sends queries by GET. Apollo Server takes those only with a header that a form could not send. */
export const urql = stackWith('urql and Apollo Server', 'get', async () => {
  installPackages()
  const { Client, fetchExchange } = await import('@urql/core')
  return (url, own) => {
    const headers = { ...own, 'apollo-require-preflight': 'true' }
    const client = new Client({ url, exchanges: [fetchExchange], fetchOptions: { headers } })
    return {
      ask: (variables) => client.query(query, variables).toPromise(),
      write: () => client.mutation(mutation, {}).toPromise(),
    }
  }
})
