// Content codings (RFC 9110 section 8.4.1), undone in Node's thread pool.
import type { Transform } from 'node:stream'
import zlib from 'node:zlib'
import type { Fields } from './fields.js'

/** A body, or its start, as it was sent. */
export interface Encoded {
  chunks: readonly Buffer[]
  /** Empty where it is not encoded. */
  coding: string
  /** False where there is more than these bytes. */
  isWhole: boolean
}

export interface Decoded extends Omit<Encoded, 'coding'> {
  /** The chunks in one piece. */
  bytes: Buffer
}

const chunkSize = 64 * 1024
/** RFC 9659 section 3. A body that needs more cannot be read. */
const ZSTD_WINDOW_BITS = 23
const { createZstdDecompress } = zlib as { createZstdDecompress?: (options: object) => Transform }
const { ZSTD_d_windowLogMax = 0 } = zlib.constants as { ZSTD_d_windowLogMax?: number }
const DECODERS = new Map<string, () => Transform | undefined>([
  ['gzip', () => zlib.createGunzip({ chunkSize })],
  ['x-gzip', () => zlib.createGunzip({ chunkSize })],
  ['deflate', () => zlib.createInflate({ chunkSize })],
  ['br', () => zlib.createBrotliDecompress({ chunkSize })],
  ['zstd', () => createZstdDecompress?.({ chunkSize, params: { [ZSTD_d_windowLogMax]: ZSTD_WINDOW_BITS } })],
])

export function codingOf(fields: Fields): string {
  return fields
    .tokens('content-encoding')
    .filter((coding) => coding !== 'identity')
    .join()
}

export function sizeOf(chunks: readonly Buffer[]): number {
  return chunks.reduce((sum, { length }) => sum + length, 0)
}

/** The memory that its decoder may take. A brotli stream names that in its first bits (RFC 7932 section 9.1). */
export function windowOf({ coding, chunks }: Encoded): number {
  if (coding !== 'br') return coding === '' ? 0 : coding === 'zstd' ? 2 ** ZSTD_WINDOW_BITS : chunkSize
  const first = chunks[0]?.[0] ?? 0
  return 2 ** (17 + (first & 1 ? (first >> 1) & 7 : 0))
}

/**
 * Stops after `limit` bytes, whatever the body unpacks to, and gives up when `mayKeep` refuses a chunk. Undefined where
 * it has given up, or the body cannot be read.
 */
export async function decode(
  { chunks: sent, coding, isWhole }: Encoded,
  limit: number,
  mayKeep: (bytes: number) => boolean,
): Promise<Omit<Encoded, 'coding'> | undefined> {
  if (coding === '' || sent.length === 0) return startOf(sent, isWhole, limit)
  const decoder = DECODERS.get(coding)?.() as (Transform & zlib.Zlib) | undefined
  if (!decoder) return undefined
  return new Promise((resolve) => {
    const chunks: Buffer[] = []
    let size = 0
    const finish = (result: { isWhole: boolean } | undefined): void => {
      resolve(result && { chunks, ...result })
      decoder.removeAllListeners('data').destroy()
    }
    decoder.on('data', (chunk: Buffer) => {
      chunks.push(chunk.subarray(0, limit - size))
      size += chunk.length
      if (!mayKeep(chunk.length)) finish(undefined)
      else if (size > limit) finish({ isWhole: false })
    })
    // The start of a body ends in the middle of its stream, which a decoder calls an error.
    decoder.on('error', (error: NodeJS.ErrnoException) =>
      finish(!isWhole && error.code === 'Z_BUF_ERROR' ? { isWhole } : undefined),
    )
    // A decoder passes over bytes behind the end of its stream, and those might be what differs.
    decoder.on('end', () => finish(decoder.bytesWritten < sizeOf(sent) ? undefined : { isWhole }))
    decoder.end(sent.length === 1 ? sent[0] : Buffer.concat(sent))
  })
}

function startOf(sent: readonly Buffer[], isWhole: boolean, limit: number): Omit<Encoded, 'coding'> {
  const chunks: Buffer[] = []
  let size = 0
  for (const chunk of sent) {
    if (size < limit) chunks.push(chunk.subarray(0, limit - size))
    size += chunk.length
  }
  return { chunks, isWhole: isWhole && size <= limit }
}
