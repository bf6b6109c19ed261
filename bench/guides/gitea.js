// The forecast's Gitea, with its bots, its visitors and its checks. Gitea marks every answer of its API as private.
import assert from 'node:assert/strict'
import { gitea as app } from '../forecast/gitea.js'

export const gitea = {
  guide: 'Before a CRUD API',
  software: 'Gitea, with `shareDespite`',
  option: 'shareDespite',
  rate: app.rate,
  lacks: app.lacks,
  async start() {
    const { port, stop, visit } = await app.start()
    const open = ({ url, fetchAs, random }) => {
      const ask = async (path, options) => {
        const client = Number(options.headers['x-forwarded-for'].split('.').at(-1))
        const answer = await fetchAs(client)(url + path, options)
        return { status: answer.status, text: await answer.text() }
      }
      return { visit: async () => assert(await visit(ask, random), 'A visit got a wrong answer.') }
    }
    return { origins: { 'localhost:3000': port }, stop, open }
  },
}
