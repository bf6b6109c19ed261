// The command's Fastify app: the user's plugins, and one route that takes every request they leave.
import type { Server } from 'node:http'
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest, LogController } from 'fastify'
import type { Settings } from '../config/schema.js'
import { Failure } from '../http/failure.js'
import { withoutPort } from '../http/fields.js'
import { pathOf } from '../http/path.js'
import { FORWARDED_METHODS } from './admit.js'
import { disguiseForRouter } from './disguise.js'
import { type Gateway, handle } from './handler.js'
import type { Listener } from './listener.js'
import { NO_SCHEMAS } from './no-schemas.js'
import { responderOf } from './responder.js'
import { ResponseEdits } from './response-edits.js'

/** The app is ready. Requests enter it through `routing`. */
export async function createApp(settings: Settings, gateway: Gateway, listener: Listener): Promise<FastifyInstance> {
  const hasPlugins = settings.plugins.length > 0
  const app = Fastify({
    serverFactory: (): Server => listener.server,
    clientErrorHandler: (error, socket) => listener.onClientError(error, socket),
    // With no plugin there is no other route to find, so the router is spared the work.
    rewriteUrl: hasPlugins ? disguiseForRouter : () => '/',
    ...(!hasPlugins && NO_SCHEMAS),
    ...(hasPlugins && {
      loggerInstance: gateway.log,
      // Fastify's own lines would show the query.
      logController: new LogController({ disableRequestLogging: true }),
      trustProxy: settings.trustProxy.length > 0 && ((address) => listener.trusts(withoutPort(address ?? ''))),
    }),
  })

  function handler(request: FastifyRequest, reply: FastifyReply): void {
    if (!hasPlugins) request.raw.url = request.originalUrl
    try {
      handle(gateway, hasPlugins, request, reply)
    } catch (error) {
      if (!reply.sent) throw error
      // After a hijack Fastify would leave the client hanging.
      gateway.log.error({ err: error }, 'could not take a request')
      responderOf(request.raw).cut()
    }
  }

  if (hasPlugins) {
    editPluginAnswers(app, gateway)
    const { addPluginsAndRoute } = await import('./plugins.js')
    for (const warning of await addPluginsAndRoute(app, settings.plugins, gateway, handler)) gateway.log.warn(warning)
  } else {
    // Without a body there is no parser, and so no content type to refuse.
    for (const method of FORWARDED_METHODS) app.addHttpMethod(method, { hasBody: false, overrideExisting: true })
    await app.route({ method: FORWARDED_METHODS, url: '/', handler }).ready()
  }
  return app
}

/** A plugin's own answer, such as a 401, goes out through Fastify. It gets `responseHeaders` as any other does. */
function editPluginAnswers(app: FastifyInstance, gateway: Gateway): void {
  app.addHook('onSend', ({ host, url }, reply, _payload, done) => {
    const route = gateway.router.match(host, pathOf(url))
    const all = route instanceof Failure ? gateway.edits : ResponseEdits.of(route.settings.responseHeaders)
    const edits = reply.statusCode >= 400 ? all?.forErrors : all
    if (!edits) return done()
    for (const name of Object.keys(reply.getHeaders())) if (!edits.keeps(name)) reply.removeHeader(name)
    for (const [name, value] of edits.added) reply.header(name, value)
    done()
  })
}
