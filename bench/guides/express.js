// An API in Express with express-session. It sends no Cache-Control and no Vary, so nothing warns the proxy.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import express from 'express'
import session from 'express-session'
import { times } from '../savings/clients.js'
import { serve } from '../savings/serve.js'
import { browser } from './clients.js'

const [MEMBERS, GUESTS] = [10, 100]

function makeApp() {
  const todos = times(MEMBERS, () => [])
  let balance = 0
  return express()
    .use(express.urlencoded(), session({ secret: 'only-for-the-benchmark', resave: false, saveUninitialized: false }))
    .get('/products', (_req, res) => res.json({ products: ['tea', 'rice'] }))
    .post('/login', (req, res) => res.json(Object.assign(req.session, { user: req.body.user }).user))
    .post('/logout', (req, res) => req.session.destroy(() => res.json({})))
    .use((req, res, next) => (req.session.user ? next() : res.sendStatus(401)))
    .get('/todos', ({ session: { user } }, res) => res.json({ user, todos: todos[user] }))
    .get('/summary', ({ session: { user } }, res) => res.json({ user, count: todos[user].length }))
    .post('/todos', ({ session: { user } }, res) => res.json({ id: todos[user].push({ done: false }) - 1 }))
    .put('/todos/:id', ({ session: { user }, params }, res) =>
      res.json(Object.assign(todos[user][params.id], { done: true })),
    )
    .post('/deposits', (_req, res) => res.json(++balance))
    .get('/balances', (_req, res) => res.json(balance))
    .get('/upload-keys', (_req, res) => res.json(randomUUID()))
}

async function open(context, { base, hasStrictBalances }) {
  const { random } = context
  const signIn = async (user, address = user) => {
    const { ask } = browser(context, address, base)
    await ask('/login', { method: 'POST', form: { user } })
    return ask
  }
  const members = await Promise.all(times(MEMBERS, (user) => signIn(user)))
  const guests = times(GUESTS, (i) => browser(context, MEMBERS + i, base).ask)
  const [keys, deposited] = [new Set(), times(MEMBERS, () => 0)]

  const read = async (ask, path, user) => {
    const answer = await ask(path)
    assert.equal(answer.user, String(user), `One user got another's ${path}.`)
    return answer
  }
  const addAndTick = async (ask, user) => {
    const { id } = await ask('/todos', { method: 'POST' })
    assert((await read(ask, '/summary', user)).count > id, 'A summary missed its own new item.')
    assert((await read(ask, '/todos', user)).todos[id], 'A list missed its own new item.')
    await ask(`/todos/${id}`, { method: 'PUT' })
    assert((await read(ask, '/todos', user)).todos[id].done, 'A list missed its own change.')
  }
  const readBalance = async (ask, user) => {
    const least = hasStrictBalances ? Math.max(...deposited) : deposited[user]
    assert((await ask('/balances')) >= least, 'A balance missed a deposit.')
  }
  const takeKey = async (ask) => {
    const key = await ask('/upload-keys')
    assert(!keys.has(key), 'An upload key was given twice.')
    keys.add(key)
  }
  const visit = async () => {
    const [kind, user] = [random.next(), random.between(0, MEMBERS - 1)]
    const ask = members[user]
    if (kind < 0.4) return assert.deepEqual(await random.pick(guests)('/products'), { products: ['tea', 'rice'] })
    if (kind < 0.45) return random.pick(guests)('/todos', { status: 401 })
    if (kind < 0.8) return read(ask, random.pick(['/todos', '/summary']), user)
    if (kind < 0.91) return readBalance(ask, user)
    if (kind < 0.94) return Promise.all(times(3, () => takeKey(ask)))
    if (kind < 0.96) return addAndTick(ask, user)
    if (kind < 0.99) {
      const balance = await ask('/deposits', { method: 'POST' })
      deposited[user] = Math.max(deposited[user], balance)
      return readBalance(ask, user)
    }
    const phone = await signIn(user, MEMBERS + GUESTS + user)
    await read(phone, '/todos', user)
    await phone('/logout', { method: 'POST' })
    await phone('/todos', { status: 401 })
  }
  return { visit }
}

function apiBehind(guide, options) {
  const start = async () => {
    const { port, stop } = await serve(makeApp())
    return { origins: { 'localhost:3000': port }, stop, open: (context) => open(context, options) }
  }
  return { guide, software: 'Express with express-session', rate: 100, start }
}

export const crud = apiBehind('Before a CRUD API', { hasStrictBalances: true })
export const fastify = apiBehind('Inside a Fastify app', { base: '/api' })
