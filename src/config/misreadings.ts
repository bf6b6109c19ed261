// Values in the notation of a shell or of another proxy, and what to write for them here.

const VARIABLE = /\$\(?([a-z_]\w*)\)?|(?:\$\{|\{\{\s*\.?)([a-z_]\w*)\s*\}+/i
/** What a host's name may have, if it is ever to resolve. */
const HOST = /^([\w.-]+|\[.*\])$/

/** For a text that still has a variable in it. A URL's host has lost its letter case, and variables are capitals as a rule. */
export function variableInstead(text: string): string | undefined {
  const [, bare, braced] = VARIABLE.exec(text) ?? []
  const name = (bare ?? braced)?.toUpperCase()
  return name && `In a config file or .env, write a variable as \${${name}}`
}

/** Why no request can ever reach this upstream. */
export function whyUnreachable(upstream: string): string | undefined {
  const hostname = upstream.startsWith('unix:') ? undefined : new URL(upstream).hostname
  if (hostname === undefined || HOST.test(hostname)) return undefined
  return `no host can be called "${hostname}". ${variableInstead(hostname) ?? 'Write one name or address, or a list with commas'}`
}

/** What is probably wrong with an upstream. */
export function whyUnlikely(upstream: string): string | undefined {
  const [, scheme, server = '', path = upstream] = /^(https?):\/\/([^/]+)(.*)/.exec(upstream) ?? []
  if (scheme === 'http' && server.endsWith(':443'))
    return `${upstream} gets plain HTTP on the port of HTTPS. For TLS, write https://${server.slice(0, -4)}${path}`
  if (scheme === 'https' && server.endsWith(':80'))
    return `${upstream} gets TLS on the port of plain HTTP. Without TLS, write http://${server.slice(0, -3)}${path}`
  // As in /*, /(.*), /$1, /:path* and /{path}, and nginx's $request_uri.
  const [rest] = /(\/[^/]*\*.*|\/(:\w+|%7B\w+%7D)|\/?\$(\d|(request_)?uri\b).*)$/.exec(path) ?? []
  if (scheme && rest)
    return `the very text ${rest} goes before every request's path. The path is added anyway, so write ${upstream.slice(0, -rest.length)}`
  const variable = /\$[A-Z_]{2}/.test(path) && variableInstead(path)
  return variable ? `${upstream} is used as it is written. ${variable}` : undefined
}

/** Brackets, a dollar and dots are common in real names: `page[size]`, `$top`, `.AspNetCore.Antiforgery.*`. */
const PATTERN = /^\^|^\/.*\/[a-z]?$|\$$|[?|\\]|\(.*\)|\.\+|^[^.]*\.\*$|\.\*.|\[[^\]]*(a-z|0-9)[^\]]*\]/i

/** For a name that is written as a regular expression or a glob. */
export function namesInstead(text: string): string | undefined {
  if (!PATTERN.test(text) && !/\*./.test(text)) return undefined
  const body = text.replace(/^\/(.*)\/[a-z]?$/, '$1').replace(/^~\*?|^\?|\(\?i\)/, '')
  const [, before = '', choices = body, after = ''] = /^([^(|]*)\((?:\?:)?([^()]*)\)([^(|]*)$/.exec(body) ?? []
  const names = choices.split('|').map((choice) => plainName(before + choice + after))
  const rule = 'Names are plain text, and only a last * is a wildcard'
  // Never offer a lone asterisk, which would match far more than was meant.
  return names.every((name) => /^[^*]/.test(name)) ? `${rule}: write ${[...new Set(names)].join(', ')}` : rule
}

/** All from the first wildcard on becomes an asterisk. */
function plainName(pattern: string): string {
  const [, anchor, literal = '', rest] = /^(\^?)((?:\\\W|\.(?![*+?])|[^\\.*+?[({$])*)(.*)$/s.exec(pattern) ?? []
  const isWhole = rest === '$' || (rest === '' && !anchor)
  return literal.replaceAll('\\', '') + (isWhole ? '' : '*')
}
