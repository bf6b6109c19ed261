// Between the core's flat lists of headers and the objects that Fastify and undici pass around.

export type HeaderObject = Record<string, string | string[]>

export function flatten(headers: Readonly<Record<string, unknown>>): string[] {
  const list: string[] = []
  for (const name of Object.keys(headers)) {
    const value = headers[name]
    if (Array.isArray(value)) for (const item of value) list.push(name, String(item))
    else if (value !== undefined) list.push(name, String(value ?? ''))
  }
  return list
}

/** Each call gives objects of its own, which the app may change. */
export function toObject(list: readonly string[]): HeaderObject {
  const headers: HeaderObject = {}
  for (let i = 0; i < list.length; i += 2) {
    const name = list[i] as string
    const value = list[i + 1] as string
    if (name === '__proto__') continue
    headers[name] = Object.hasOwn(headers, name) ? [headers[name] as string | string[], value].flat() : value
  }
  return headers
}
