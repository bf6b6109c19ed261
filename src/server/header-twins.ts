// CGI-style servers read `x-tenant`, `x_tenant` and `x.tenant` as one header (RFC 3875 section 4.1.18). Such twins
// must not let a client overrule a hook.
import { inspect } from 'node:util'

type Headers = Record<string, unknown>
/** Takes the client's twins of what hooks have set or deleted out of the headers that those have left. */
export type DropTwins = (left: Map<string, unknown>) => void

const SEPARATORS = /[^a-z\d]/g

/** Call it before the hooks, and its result after them. Hooks see one spelling of each name: with hyphens, if sent. */
export function watchTwins(headers: Headers): DropTwins {
  const sent = new Map<string, { name: string; value: unknown }>()
  for (const [name, value] of Object.entries(headers)) {
    if (name.startsWith(':') || name.search(SEPARATORS) === -1) continue
    const plain = spelt(name, '-')
    if (sent.has(plain) || (name !== plain && Object.hasOwn(headers, plain))) delete headers[name]
    else sent.set(plain, { name, value })
  }
  for (const [plain, { name, value }] of sent)
    for (const each of new Set([name, plain, spelt(name, '_')])) watch(headers, each, each === name ? value : undefined)
  Object.defineProperty(headers, inspect.custom, { value: () => ({ ...headers }) })

  const isUntouched = (name: string): boolean => Object.getOwnPropertyDescriptor(headers, name)?.set !== undefined
  return (left) => {
    // A hook may also have put another object in the place of this one.
    const written = new Set<string>()
    for (const name of left.keys()) if (sent.get(spelt(name, '-'))?.name !== name) written.add(spelt(name, '-'))
    for (const [plain, { name, value }] of sent) {
      const isOverruled = written.has(plain) || !isUntouched(plain) || !isUntouched(spelt(name, '_'))
      if (isOverruled && isUntouched(name) && left.get(name) === value) left.delete(name)
    }
  }
}

function spelt(name: string, separator: '-' | '_'): string {
  return name.replace(SEPARATORS, separator)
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
