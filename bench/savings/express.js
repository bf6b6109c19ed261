// Chromium before Express, which gives each JSON answer an ETag.
import cors from 'cors'
import express from 'express'
import { fetchTogether, languageOf, openVisitors, USERS } from './browsers.js'
import { serve } from './serve.js'

const PAGE = '<!doctype html><link rel="icon" href="data:,"><title>Shop</title>'

export const sameOrigin = {
  name: 'Chromium with analytics cookies, Express',
  tag: 'get',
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
            language: languageOf(i),
          })),
      }
    }
    return { ...(await serve(app)), open }
  },
}

export const crossOrigin = {
  name: 'Chromium from another origin, Express',
  tag: 'get',
  async start() {
    let edition = 0
    const site = await serve(express().get('/', (_req, res) => res.send(PAGE)))
    const api = await serve(
      express()
        .use(cors({ origin: true, credentials: true, maxAge: 0 }))
        .get('/api/news', (_req, res) => res.json({ edition })),
    )
    const open = async (url) => {
      const { pages, close } = await openVisitors(`http://127.0.0.1:${site.port}`)
      const options = { credentials: 'include', headers: { 'x-app-version': '4.2' } }
      const burst = async () =>
        (await fetchTogether(pages, `${url}/api/news`, options)).map((got, i) => ({
          got,
          expected: { edition },
          language: languageOf(i),
        }))
      return { close, burst, prepare: () => edition++, preflights: 1 }
    }
    return { port: api.port, open, stop: () => Promise.all([site.stop(), api.stop()]) }
  },
}
