// TanStack Query before json-server. One user changes todos and fetches the list again, while three others poll it.
import { setTimeout as sleep } from 'node:timers/promises'
import { startOurs } from '../targets.js'
import { visitor } from './addresses.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

const ROUNDS = 10

export async function staleLists(settings) {
  installPackages()
  const { default: jsonServer } = await import('json-server')
  const { QueryClient, QueryObserver } = await import('@tanstack/query-core')
  const todos = Array.from({ length: 2 * ROUNDS }, (_, i) => ({ id: i + 1, done: false }))
  const router = jsonServer.router({ todos })
  // The list is read at once and sent 250 ms later, as a slow query's result is.
  router.render = (req, res) => {
    const text = JSON.stringify(res.locals.data)
    setTimeout(() => res.type('json').send(text), req.method === 'GET' ? 250 : 20)
  }
  const origin = await serve(jsonServer.create().use(router))
  const proxy = await startOurs(origin, { trustProxy: '127.0.0.1', ...settings })
  const call = async (user, path, method, body) => {
    const headers = { ...visitor(user), ...(body && { 'content-type': 'application/json' }) }
    return (await fetch(proxy.url + path, { method, headers, body: body && JSON.stringify(body) })).json()
  }
  const users = [0, 1, 2, 3].map((user) => {
    const client = new QueryClient()
    const observer = new QueryObserver(client, { queryKey: ['todos'], queryFn: () => call(user, '/todos') })
    return { client, observer, leave: observer.subscribe(() => {}) }
  })
  // Outside a browser the library does not poll by itself.
  const polls = users
    .slice(1)
    .map(({ observer }, i) => setInterval(() => observer.refetch({ cancelRefetch: false }), 260 + 45 * i))
  const [{ client, observer }] = users
  // The library does not repeat a first load for a change, so a list that is still loading is stale with no proxy too.
  await observer.refetch()
  const afterChange = async (...change) => {
    await sleep(100 + 300 * Math.random())
    await call(0, ...change)
    await client.invalidateQueries({ queryKey: ['todos'] })
    return client.getQueryData(['todos'])
  }
  let stale = 0
  for (let id = 1; id <= ROUNDS; id++) {
    const isTheOne = (todo) => todo.id === id
    if (!(await afterChange(`/todos/${id}`, 'PATCH', { done: true })).find(isTheOne).done) stale++
    if ((await afterChange(`/todos/${id}`, 'DELETE')).some(isTheOne)) stale++
  }
  for (const poll of polls) clearInterval(poll)
  for (const { leave } of users) leave()
  await proxy.program.stop()
  origin.stop()
  return { changes: 2 * ROUNDS, stale }
}
