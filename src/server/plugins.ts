// Puts the user's Fastify plugins before the proxy's route.
import { AsyncResource } from 'node:async_hooks'
import { existsSync } from 'node:fs'
import { Readable } from 'node:stream'
import { pathToFileURL } from 'node:url'
import Fastify, {
  type FastifyError,
  type FastifyInstance,
  type FastifyPluginAsync,
  type FastifyReply,
  type FastifyRequest,
} from 'fastify'
import { messageOf, SetupError } from '../config/error.js'
import type { Settings } from '../config/schema.js'
import { Failure } from '../http/failure.js'
import { FORWARDED_METHODS } from './admit.js'
import { disguiseForParser, dropDisguises } from './disguise.js'
import type { Gateway } from './handler.js'
import { hidePorts } from './request-ip.js'
import { responderOf } from './responder.js'
import { watchHooks } from './skipped-hooks.js'
import { problemOf } from './wire.js'

type Handler = (request: FastifyRequest, reply: FastifyReply) => void

const HOOK_FAILED = new Failure(500, 'proxy_internal_error', 'A plugin of the proxy failed.')

/** Gives warnings when the app is ready. If a plugin cannot be used, it closes the app and throws a `SetupError`. */
export async function addPluginsAndRoute(
  app: FastifyInstance,
  plugins: Settings['plugins'],
  gateway: Pick<Gateway, 'onRefusal'>,
  handler: Handler,
): Promise<string[]> {
  const defaultErrorHandler = app.errorHandler
  const warnings = watchHooks(app)
  dropDisguises(app)
  hidePorts(app)
  // A hook that read the real body would take it from the origin.
  app.addHook('preParsing', (request, _reply, payload, done) =>
    done(null, 'isProxied' in request.routeOptions.config ? Readable.from([], { objectMode: false }) : payload),
  )
  let source = ''
  try {
    for (const plugin of plugins) {
      source = ` ${typeof plugin === 'string' ? plugin : plugin.name || 'a function'}:`
      await app.register(await load(plugin))
    }
    source = ''
    // Last, so that `onRoute` hooks see it.
    await app.register(async (scope) => {
      if (app.errorHandler === defaultErrorHandler) scope.setErrorHandler(onHookError)
      addProxyRoute(scope, gateway, handler)
    })
    await app.ready()
    if (app.server.listenerCount('upgrade') > 1) throw new Error('a plugin may not take WebSocket connections itself')
    return warnings()
  } catch (error) {
    await app.close().catch(() => {})
    throw new SetupError(`plugins:${source} ${messageOf(error).split('\n')[0]?.replace(/\.$/, '')}.`)
  }
}

/** For `check`: registers them on an app that never listens, and gives the warnings that start-up would log. */
export async function tryPlugins(plugins: Settings['plugins']): Promise<string[]> {
  const app = Fastify()
  // The real server has a listener of its own.
  app.server.on('upgrade', () => {})
  const warnings = await addPluginsAndRoute(app, plugins, { onRefusal: () => {} }, () => {})
  await app.close()
  return warnings
}

async function load(source: Settings['plugins'][number]): Promise<FastifyPluginAsync> {
  if (typeof source === 'string' && !existsSync(source))
    throw new Error('there is no such file. To use a package, write a module that registers it')
  const exported = typeof source === 'string' ? (await import(pathToFileURL(source).href)).default : source
  // A module that TypeScript compiled to CommonJS has its default export one level down.
  const plugin: unknown = typeof exported === 'function' ? exported : exported?.default
  if (typeof plugin !== 'function') throw new Error('its default export is not a function')
  // Its hooks are meant for the proxy's route, so it gets no scope of its own.
  return Object.assign(plugin as FastifyPluginAsync, { [Symbol.for('skip-override')]: true })
}

function addProxyRoute(scope: FastifyInstance, gateway: Pick<Gateway, 'onRefusal'>, handler: Handler): void {
  for (const method of FORWARDED_METHODS) if (!scope.supportedMethods.includes(method)) scope.addHttpMethod(method)

  scope.addHook('onRoute', disguiseForParser)
  scope.addHook('onResponse', (request, { statusCode }, done) => {
    if (statusCode >= 400 && !responderOf(request.raw).isProxied)
      gateway.onRefusal(statusCode, 'plugin', { client: request.ip, host: request.host })
    done()
  })
  // @fastify/cors, for one, takes OPTIONS on every path.
  const method = FORWARDED_METHODS.filter((name) => !scope.hasRoute({ method: name, url: '/*' }))
  scope.route({
    method,
    url: '/*',
    config: { isProxied: true },
    handler(request, reply): void {
      // Without this a follower's `onResponse` hooks would find the leader's user in an `AsyncLocalStorage`.
      reply.raw.emit = AsyncResource.bind(reply.raw.emit.bind(reply.raw))
      handler(request, reply)
    },
  })
}

/** An error with a status of its own is a plugin's answer. The text of any other is not for clients. */
function onHookError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const status = error?.statusCode ?? (reply.statusCode >= 400 ? reply.statusCode : 500)
  if (status !== 500) return void reply.send(error)
  request.log.error({ err: error }, 'a plugin failed')
  const { head, body } = problemOf(HOOK_FAILED)
  for (let i = 0; i < head.headers.length; i += 2) reply.header(head.headers[i] as string, head.headers[i + 1])
  reply.code(head.status).send(body)
}
