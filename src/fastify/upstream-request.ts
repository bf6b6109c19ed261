// Reads a request that @fastify/reply-from has made for undici, as undici would.
import { Stream } from 'node:stream'
import type { FastifyRequest } from 'fastify'
import type { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import type { HeaderRules } from '../key/header-rules.js'
import { RequestHead } from '../key/request-head.js'
import { flatten } from './header-object.js'

export type GivenBody = string | ArrayBufferLike | ArrayBufferView | Stream | null | undefined

/** A copy, since the app may use its buffer again. Undefined for a stream, and where there are none. */
export function bytesOf(body: GivenBody): Buffer | undefined {
  if (!body || body instanceof Stream) return undefined
  // `Buffer.from` would take a typed array's elements for bytes, and a DataView for nothing.
  const bytes =
    typeof body === 'string'
      ? Buffer.from(body)
      : Buffer.from(
          ArrayBuffer.isView(body)
            ? new Uint8Array(body.buffer, body.byteOffset, body.byteLength)
            : new Uint8Array(body),
        )
  return bytes.length > 0 ? bytes : undefined
}

interface Given {
  target: string
  headers: Readonly<Record<string, unknown>>
  body?: Buffer | undefined
  hasOpenStream?: boolean
}

/** An app may spell a name in any case, beside the one that reply-from has set. Of Host and length the last counts. */
export function headOf(
  { target, headers, body, hasOpenStream = false }: Given,
  client: Pick<FastifyRequest, 'ip' | 'raw'> | undefined,
  rules: HeaderRules,
): RequestHead | Failure {
  const given = Fields.from(flatten(headers))
  const host = given.all('host').at(-1) ?? ''
  // Fastify drops the body of a GET, and leaves its length.
  const length = hasOpenStream ? given.all('content-length').at(-1) : body?.length
  const rawHeaders = given.filter(isNotFraming).list
  if (length !== undefined) rawHeaders.push('content-length', String(length))
  const peer = { address: client?.ip ?? '', protocol: 'http', isTrusted: true } as const
  const beforeHooks = client?.raw.rawHeaders
  return RequestHead.parse({ rawHeaders, beforeHooks, host, target, httpVersion: '1.1', hasOpenStream, peer }, rules)
}

function isNotFraming(name: string): boolean {
  return name !== 'host' && name !== 'content-length' && name !== 'transfer-encoding'
}
