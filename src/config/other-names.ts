// What other proxies and tools call these settings.

/** The first that applies wins, so a word can mean one thing at the top level and another on a route. */
const OTHER_NAMES: ReadonlyArray<readonly [RegExp, ...string[]]> = [
  [/^(hosts?|domain|servername)$/, 'hostname'],
  [/^(url|target|backends?|origin|proxypass|upstreams|upstreamurl|to)$/, 'upstream'],
  [/^(ttl|cachettl|maxage)$/, 'hold'],
  [/^(location|match|pathprefix)$/, 'prefix'],
  [/^listen$/, 'port'],
  [/^(bind|address)$/, 'host'],
  [/^(tls|ssl|https)$/, 'tlsCert', 'tlsKey'],
  [/^(ssl)?cert(ificate|file)?$/, 'tlsCert'],
  [/^(ssl(certificate)?key|keyfile)$/, 'tlsKey'],
  [/^(tls|ssl|ca|cacert|cafile)$/, 'upstreamCa'],
  [/^redis$/, 'redisUrl'],
  [/^(verbose|debug)$/, 'logLevel'],
]

/** A sentence that offers the settings that a word stands for. `spell` makes a flag or a variable of a key. */
export function otherNameFor(word: string, known: readonly string[], spell: (key: string) => string = String): string {
  const plain = word.toLowerCase().replace(/^sfp_|[-_]/g, '')
  if (/^(dryrun|check|test|validate|(test|check|print)config|configtest)$/.test(plain))
    return ' To try the settings without serving, run singleflight-proxy check.'
  const [, ...keys] = OTHER_NAMES.find(([pattern, key = '']) => pattern.test(plain) && known.includes(key)) ?? []
  return keys.length > 0 ? ` Did you mean ${keys.map(spell).join(' and ')}?` : ''
}
