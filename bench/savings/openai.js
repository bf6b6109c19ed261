// The OpenAI client before a mock of the API. The services have one key, as the replicas of one application do.
import { randomUUID } from 'node:crypto'
import express from 'express'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'
import { installPackages } from './packages.js'
import { serve } from './serve.js'

const TEXTS = ['rain', 'sunny spells']
const vectorOf = (text) => [...Buffer.from(text)].map((byte) => byte / 256)

function embed({ body: { model, input, encoding_format } }, res) {
  const vector = vectorOf(input)
  const embedding =
    encoding_format === 'base64' ? Buffer.from(new Float32Array(vector).buffer).toString('base64') : vector
  const usage = { prompt_tokens: input.length, total_tokens: input.length }
  res.json({ object: 'list', data: [{ object: 'embedding', index: 0, embedding }], model, usage })
}

export const openai = {
  name: 'OpenAI embeddings, a mock',
  tag: 'post',
  async start() {
    installPackages()
    const { OpenAI } = await import('openai')
    let writes = 0
    const choices = [{ index: 0, message: { role: 'assistant', content: 'Rain' }, finish_reason: 'stop' }]
    const app = express()
      .set('etag', false)
      .use((_req, res, next) => {
        res.set('x-request-id', `req_${randomUUID()}`)
        next()
      })
      .post('/v1/embeddings', express.json(), embed)
      .post('/v1/chat/completions', (_req, res) => res.json({ id: `chatcmpl-${++writes}`, choices }))
      .post('/v1/files', (_req, res) => res.json({ id: `file-${++writes}`, object: 'file' }))
    const open = (url) => {
      const settings = { baseURL: `${url}/v1`, apiKey: 'only-for-the-benchmark' }
      const clients = times(CLIENTS, (i) => new OpenAI({ ...settings, defaultHeaders: service(i) }))
      const ask = async (client, i) => {
        const input = TEXTS[i % TEXTS.length]
        const { data } = await client.embeddings.create({ model: 'text-embedding-3-small', input })
        return { got: [...data[0].embedding], expected: vectorOf(input) }
      }
      const chat = (client) =>
        client.chat.completions.create({ model: 'chat', messages: [{ role: 'user', content: 'Weather?' }] })
      const upload = (client) => client.files.create({ file: new File(['{}'], 'batch.jsonl'), purpose: 'batch' })
      return {
        burst: () => Promise.all(clients.map(ask)),
        probe: async () => [
          ...(await writeTogether(clients, chat, () => writes)),
          ...(await writeTogether(clients, upload, () => writes)),
        ],
      }
    }
    return { ...(await serve(app)), open }
  },
}
