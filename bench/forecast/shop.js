// An Express API with a catalogue, prices that move, carts, tickets and files. It states a lifetime only for the files.
import express from 'express'
import { zipf } from '../open-loop.js'
import { visitor } from '../savings/addresses.js'
import { serve } from '../savings/serve.js'

const USERS = 20

function shopOf(name, rate, products) {
  const nextProduct = zipf(products, 1)
  return {
    name,
    rate,
    byHand: {
      auto: true,
      cache: '10m',
      routes: ['products', 'cart'].map((each) => ({ name: each, prefix: `/${each}`, hold: '10s', cache: 'none' })),
    },
    async start() {
      const carts = Array.from({ length: USERS }, () => 0)
      let tickets = 0
      const app = express()
        .get('/products/:id', ({ params: { id } }, res) => res.json({ id, text: 'A fine thing. '.repeat(100) }))
        .get('/prices', (_req, res) => res.json({ gold: Math.floor(Date.now() / 2000) }))
        .get('/ticket', (_req, res) => res.json({ ticket: ++tickets }))
        .get('/files/:id', ({ params: { id } }, res) => res.set('cache-control', 'max-age=600').send(id.padEnd(20_000)))
        .get('/cart', ({ headers: { cookie } }, res) => res.json({ owner: cookie, items: carts[cookie.slice(4)] }))
        .post('/cart', ({ headers: { cookie } }, res) => res.json(++carts[cookie.slice(4)]))
      const seen = new Set()
      const visit = async (ask, random) => {
        const [user, kind] = [random.between(0, USERS - 1), random.next()]
        const [headers, cookie] = [visitor(user), `sid=${user}`]
        const json = async (target, more) => JSON.parse((await ask(target, { headers: { ...headers, ...more } })).text)
        const id = nextProduct().replace(/\D/g, '')
        if (kind < 0.55) return (await json(`/products/${id}`)).id === id
        if (kind < 0.7) return (await ask(`/files/${id}`, { headers })).text.trim() === id
        if (kind < 0.8) return (await json('/prices')).gold >= Math.floor(Date.now() / 2000) - 1
        if (kind < 0.85) return json('/ticket').then(({ ticket }) => !seen.has(ticket) && seen.add(ticket))
        const written = kind < 0.87 ? (await ask('/cart', { method: 'POST', headers: { ...headers, cookie } })).text : 0
        const { owner, items } = await json('/cart', { cookie })
        return owner === cookie && items >= Number(written)
      }
      return { ...(await serve(app)), visit }
    },
  }
}

export const shop = shopOf('Express, 40 a second', 40, 100)
/** So many that only some of the keys are sampled. */
export const busyShop = shopOf('Express, 600 a second', 600, 5000)
