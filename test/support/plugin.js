// A Fastify app with the plugin in it, which tests can talk to as they do to the command.
import Fastify from 'fastify'
import { Registry } from 'prom-client'
import { onTestFinished } from 'vitest'
import singleflight from '../../src/fastify/index.ts'
import { handleOn, sumOf } from './client.js'

/** `build` gets the app, and a function that registers the plugin with the app's own registry. */
export async function startApp(build, serverOptions = {}) {
  const registry = new Registry()
  const app = Fastify({ forceCloseConnections: true, ...serverOptions })
  onTestFinished(() => app.close())
  const register = (options) =>
    app.register(singleflight, { ...options, singleflight: { registry, ...options.singleflight } })
  await build(app, register)
  const url = await app.listen({ host: '127.0.0.1', port: 0, backlog: 4096 })
  const metric = async (name, labels) => sumOf(await registry.metrics(), name, labels)
  return { ...handleOn({ url }), metric, app, registry, close: () => app.close() }
}

/** Takes settings as the command does. */
export function startPlugin({ upstream, ...settings }) {
  const httpMethods = [...singleflight.defaultHttpMethods, 'QUERY']
  return startApp((_app, register) => register({ upstream, httpMethods, singleflight: { retries: 1, ...settings } }))
}
