import { expect, test } from 'vitest'
import { treatmentOf } from '../../src/reads/treatment.ts'
import { requestWith, routeWith } from '../support/messages.js'

const URQL = { accept: 'application/graphql-response+json, application/json, text/event-stream, multipart/mixed' }
const AUTO = { auto: true }
const POSTS = { methods: 'GET,POST' }
const JSON_BODY = { 'content-type': 'application/json', 'content-length': '20' }
const LARGE = { ...JSON_BODY, 'content-length': '2000000' }
const READING = { protocol: 'graphql', key: 'k' }

test.each([
  ['GET /r', {}, {}, undefined, 'coalesce'],
  ['GET /r', { coalesce: false }, {}, undefined, 'pass route'],
  ['GET /r', {}, JSON_BODY, undefined, 'pass body'],
  ['GET /r', {}, { accept: 'text/event-stream' }, undefined, 'pass stream'],
  ['GET /r?watch=true', {}, {}, undefined, 'coalesce'],
  ['GET /r?watch=true', AUTO, {}, undefined, 'pass stream'],
  ['GET /r', {}, { 'x-http-method-override': 'DELETE' }, undefined, 'write method'],
  ['GET /users/sign_out', {}, {}, undefined, 'write stateful'],
  ['GET /auth/github/callback?code=1', {}, {}, undefined, 'write stateful'],
  ['GET /idx/_refresh', {}, {}, undefined, 'write stateful'],
  ['GET /idx/_refresh', { coalesce: false }, {}, undefined, 'write route'],
  ['GET /socket.io/?EIO=4&transport=polling', {}, {}, undefined, 'pass stateful'],
  ['POST /socket.io/?EIO=4&transport=polling', POSTS, JSON_BODY, undefined, 'write stateful'],
  ['PROPFIND /r', {}, {}, undefined, 'pass method'],
  ['DELETE /r', AUTO, {}, undefined, 'write method'],
  ['POST /r', {}, JSON_BODY, undefined, 'write method'],
  ['QUERY /r', {}, JSON_BODY, undefined, 'read-body'],
  ['QUERY /r', {}, JSON_BODY, 'other', 'coalesce'],
  ['QUERY /r', {}, JSON_BODY, 'unread', 'pass body'],
  ['POST /r', POSTS, LARGE, undefined, 'pass body'],
  ['GET /graphql?query=%7Ba%7D', {}, URQL, undefined, 'coalesce'],
  ['GET /graphql?documentId=sha256:1', AUTO, URQL, undefined, 'pass stream'],
  ['GET /graphql?query=query+%40live+%7Ba%7D', {}, URQL, undefined, 'pass stream'],
  ['GET /graphql?query=%7Bsubscription%7Bplan%7D%7D', {}, URQL, undefined, 'coalesce'],
  ['GET /graphql?query=subscription+%7Ba%7D', {}, URQL, undefined, 'pass stream'],
  ['GET /graphql?query=%23+news%0Asubscription+S%7Ba%7D', {}, URQL, undefined, 'pass stream'],
  ['GET /graphql?query=fragment+F+on+A%7Ba%7Dsubscription%7B...F%7D', {}, URQL, undefined, 'pass stream'],
  ['GET /graphql?documentId=sha256:1', {}, { accept: 'text/event-stream, application/json' }, undefined, 'pass stream'],
  ['GET /mcp', {}, { accept: 'application/json, text/event-stream' }, undefined, 'pass stream'],
  ['POST /r', AUTO, JSON_BODY, undefined, 'read-body'],
  ['POST /r', AUTO, JSON_BODY, READING, 'coalesce'],
  ['POST /r', AUTO, JSON_BODY, 'other', 'write method'],
  ['POST /r', AUTO, JSON_BODY, 'json-rpc', 'write json-rpc'],
  ['POST /r', { ...AUTO, ...POSTS }, JSON_BODY, 'json-rpc', 'coalesce'],
  ['POST /r', AUTO, LARGE, undefined, 'write method'],
  ['POST /idx/_search', AUTO, LARGE, undefined, 'write elasticsearch'],
  ['POST /r', { graphql: true, ...POSTS }, JSON_BODY, 'other', 'write graphql'],
  ['POST /r', { graphql: true }, { ...JSON_BODY, 'x-http-method': 'PUT' }, undefined, 'write method'],
])('%s under %j, with %j and the body %j: %s', (line, settings, headers, body, expected) => {
  const [method, target] = line.split(' ')
  const route = routeWith(settings)
  const { name, reason } = treatmentOf(requestWith(route, headers, { method, target }), route.protocols, body)
  expect([name, reason].join(' ').trim()).toBe(expected)
})
