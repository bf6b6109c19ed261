// The hooks that Fastify would skip in silence here: it neither opens the port nor sends a proxied response.
import type { FastifyInstance } from 'fastify'

type OnListen = (this: FastifyInstance, done?: (error?: unknown) => void) => unknown

const ON_SEND =
  'plugins: a plugin has an onSend hook, which proxied responses never meet, so reply.setCookie, compression and ' +
  "ETags do nothing for them. Set headers in an earlier hook, as in reply.header('set-cookie', ...), and compress " +
  'at the origin. docs/fastify.md shows how.'

/** Call it before the plugins load. It runs their `onListen` hooks, and its result gives warnings for the rest. */
export function watchHooks(app: FastifyInstance): () => string[] {
  const onListen: Array<[FastifyInstance, OnListen]> = []
  let hasOnSend = false
  let proxyRoute: { onSend?: unknown } | undefined
  app.addHook('onRoute', (route) => {
    if (route.config && 'isProxied' in route.config) proxyRoute = route
  })

  // Fastify runs `onListen` only from its own `listen`, which a worker without a port cannot call, and no API gives out
  // a hook once it is added. So `addHook` is wrapped. test/server/skipped-hooks.test.js fails if either of these changes:
  // that Fastify skips the hooks, and that every scope inherits the wrapper.
  const addHook = app.addHook as (this: FastifyInstance, name: string, hook: unknown) => FastifyInstance
  app.addHook = function (this: FastifyInstance, name: string, hook: unknown): FastifyInstance {
    // A hook in a scope of its own is for that scope's routes.
    hasOnSend ||= name === 'onSend' && this === app
    if (name === 'onListen') onListen.push([this, hook as OnListen])
    return addHook.call(this, name, hook)
  } as FastifyInstance['addHook']

  app.server.once('listening', async () => {
    for (const [scope, hook] of onListen)
      await run(scope, hook).catch((error: unknown) => app.log.error({ err: error }, 'an onListen hook failed'))
  })
  return () => (hasOnSend || [proxyRoute?.onSend ?? []].flat().length > 0 ? [ON_SEND] : [])
}

async function run(scope: FastifyInstance, hook: OnListen): Promise<unknown> {
  if (hook.length === 0) return hook.call(scope)
  return new Promise((resolve, reject) => hook.call(scope, (error) => (error ? reject(error) : resolve(undefined))))
}
