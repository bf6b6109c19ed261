// Chromium before Express, which gives each JSON answer an ETag.
import { once } from 'node:events'
import cors from 'cors'
import express from 'express'
import { fetchTogether, openVisitors, USERS } from './browsers.js'

const PAGE = '<!doctype html><link rel="icon" href="data:,"><title>Shop</title>'

export async function serve(app) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { port: server.address().port, stop: () => server.close().closeAllConnections() }
}

export const sameOrigin = {
  name: 'Chromium with analytics cookies, Express',
  async start() {
    let version = 0
    const app = express()
      .get('/', (_req, res) => res.send(PAGE))
      .post('/login/:user', (req, res) => res.cookie('sid', req.params.user).json({}))
      .get('/api/catalog', (req, res) => res.json({ version, user: /sid=(\w+)/.exec(req.get('cookie'))?.[1] ?? null }))
    const open = async (url) => {
      const { pages, close } = await openVisitors(url)
      await Promise.all(USERS.map((user, i) => fetchTogether([pages[i]], `/login/${user}`, { method: 'POST' })))
      return {
        close,
        // The catalog changes twice, so that the visitors come with three different ETags.
        async prepare() {
          for (const third of [0, 1]) {
            version++
            await fetchTogether(
              pages.filter((_, i) => i % 3 === third),
              '/api/catalog',
            )
          }
        },
        burst: async () =>
          (await fetchTogether(pages, '/api/catalog')).map((got, i) => ({
            got,
            expected: { version, user: USERS[i] ?? null },
          })),
      }
    }
    return { ...(await serve(app)), open }
  },
}

export const crossOrigin = {
  name: 'Chromium from another origin, Express',
  async start() {
    const site = await serve(express().get('/', (_req, res) => res.send(PAGE)))
    const api = await serve(
      express()
        .use(cors({ origin: true, credentials: true, maxAge: 0 }))
        .get('/api/news/:day', (req, res) => res.json({ day: req.params.day })),
    )
    const open = async (url) => {
      const { pages, close } = await openVisitors(`http://127.0.0.1:${site.port}`)
      const options = { credentials: 'include', headers: { 'x-app-version': '4.2' } }
      let days = 0
      const burst = async () => {
        const day = `${++days}`
        return (await fetchTogether(pages, `${url}/api/news/${day}`, options)).map((got) => ({
          got,
          expected: { day },
        }))
      }
      return { close, burst, preflights: 1 }
    }
    return { port: api.port, open, stop: () => Promise.all([site.stop(), api.stop()]) }
  },
}
