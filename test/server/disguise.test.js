// If the first test fails, Fastify has changed and the disguise may be needless. If the second does, it no longer works.
import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { disguiseForParser, dropDisguises } from '../../src/server/disguise.ts'

const ODD_REQUESTS = [
  { method: 'POST', url: '/', headers: { 'content-type': 'not a type' }, body: 'x' },
  { method: 'QUERY', url: '/', body: 'x' },
]

async function answersOf(prepare) {
  const app = Fastify()
  onTestFinished(() => app.close())
  prepare(app)
  app.route({ method: ['POST', 'QUERY'], url: '/', handler: async (request) => request.method })
  const answers = await Promise.all(ODD_REQUESTS.map((request) => app.inject(request)))
  return answers.map(({ statusCode, body }) => (statusCode === 200 ? body : statusCode))
}

test('Fastify refuses an invalid or missing Content-Type even with a parser for every type', async () => {
  const answers = await answersOf((app) => app.addContentTypeParser('*', (_request, _body, done) => done(null)))
  expect(answers).toEqual([415, 400])
})

test('in disguise such a request reaches the handler, with its own method', async () => {
  const answers = await answersOf((app) => dropDisguises(app.addHook('onRoute', disguiseForParser)))
  expect(answers).toEqual(['POST', 'QUERY'])
})
