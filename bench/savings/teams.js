// 200 users of five teams, signed in with express-session, open a report that takes a second.
import { setTimeout as sleep } from 'node:timers/promises'
import express from 'express'
import session from 'express-session'
import { visitor } from './addresses.js'
import { serve } from './serve.js'

const USERS = 200
const teamOf = (user) => `team ${user % 5}`

export const teams = {
  name: '200 users of 5 teams, express-session',
  tag: 'get',
  /** Only the origin's owner can choose this, so `auto` cannot. */
  settings: { scopePath: '/scope' },
  async start() {
    let reports = 0
    const app = express()
      .use(session({ secret: 'only-for-the-benchmark', resave: false, saveUninitialized: false }))
      .post('/login/:user', (req, res) => res.json(Object.assign(req.session, { user: Number(req.params.user) }).user))
      .use((req, res, next) => (req.session.user === undefined ? res.sendStatus(401) : next()))
      .get('/me', (req, res) => res.json(req.session.user))
      .get('/scope', (req, res) =>
        res
          .set({ 'Singleflight-Scope': teamOf(req.session.user), 'Cache-Control': 'private, max-age=10' })
          .sendStatus(204),
      )
      .get('/report', async (req, res) => {
        const team = teamOf(req.session.user)
        reports++
        await sleep(1000)
        res.set('Singleflight-Scope', team).vary('Singleflight-Scope').json(team)
      })
    const open = async (url) => {
      const signIn = async (user) =>
        (await fetch(`${url}/login/${user}`, { method: 'POST', headers: visitor(user) })).headers
          .get('set-cookie')
          .split(';')[0]
      const cookies = await Promise.all(Array.from({ length: USERS }, (_, user) => signIn(user)))
      const askAll = (path, expectedOf) =>
        Promise.all(
          cookies.map(async (cookie, user) => ({
            got: await (await fetch(url + path, { headers: { cookie, ...visitor(user) } })).json(),
            expected: expectedOf(user),
          })),
        )
      return {
        burst: () => askAll('/report', teamOf),
        probe: () => askAll('/me', (user) => user),
        fetches: () => reports,
      }
    }
    return { ...(await serve(app)), open }
  },
}
