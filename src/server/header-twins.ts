// Twins are headers with one plain name, such as `x-tenant` and `x_tenant`. They must not let a client overrule a hook.
import { inspect } from 'node:util'
import { plainName } from '../key/names.js'

type Headers = Record<string, unknown>
/** Takes the client's twins of what hooks have set or deleted out of the headers that those have left. */
export type DropTwins = (left: Map<string, unknown>) => void

/** Call it before the hooks, and its result after them. Hooks see one spelling of each name: with hyphens, if sent. */
export function watchTwins(headers: Headers): DropTwins {
  const sent = new Map<string, { name: string; value: unknown }>()
  for (const [name, value] of Object.entries(headers)) {
    if (name.startsWith(':') || !plainName(name).includes('-')) continue
    const plain = plainName(name)
    if (sent.has(plain) || (name !== plain && Object.hasOwn(headers, plain))) delete headers[name]
    else sent.set(plain, { name, value })
  }
  for (const [plain, { name, value }] of sent)
    for (const each of new Set([name, plain, withUnderscores(name)]))
      watch(headers, each, each === name ? value : undefined)
  Object.defineProperty(headers, inspect.custom, { value: () => ({ ...headers }) })

  const isUntouched = (name: string): boolean => Object.getOwnPropertyDescriptor(headers, name)?.set !== undefined
  return (left) => {
    // A hook may also have put another object in the place of this one.
    const written = new Set<string>()
    for (const name of left.keys()) if (sent.get(plainName(name))?.name !== name) written.add(plainName(name))
    for (const [plain, { name, value }] of sent) {
      const isOverruled = written.has(plain) || !isUntouched(plain) || !isUntouched(withUnderscores(name))
      if (isOverruled && isUntouched(name) && left.get(name) === value) left.delete(name)
    }
  }
}

function withUnderscores(name: string): string {
  return plainName(name).replaceAll('-', '_')
}

/**
 * Comparing values would miss a hook that writes what the client sent, or deletes what it did not send. This accessor
 * is gone after either. A Proxy could tell as much, but `structuredClone` refuses one.
 */
function watch(headers: Headers, name: string, sent: unknown): void {
  Object.defineProperty(headers, name, {
    configurable: true,
    enumerable: sent !== undefined,
    get: () => sent,
    set(this: Headers, value: unknown): void {
      Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true })
    },
  })
}
