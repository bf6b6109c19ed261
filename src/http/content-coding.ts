// Content codings (RFC 9110 section 8.4.1), undone in Node's thread pool.
import type { Transform } from 'node:stream'
import zlib from 'node:zlib'
import type { Fields } from './fields.js'

export interface Decoded {
  bytes: Buffer
  /** False where there is more than these bytes. */
  isWhole: boolean
}

const OPTIONS = { chunkSize: 64 * 1024 }
const { createZstdDecompress } = zlib as { createZstdDecompress?: (options: object) => Transform }
const DECODERS = new Map<string, ((options: object) => Transform) | undefined>([
  ['gzip', zlib.createGunzip],
  ['x-gzip', zlib.createGunzip],
  ['deflate', zlib.createInflate],
  ['br', zlib.createBrotliDecompress],
  ['zstd', createZstdDecompress],
])

/** Empty where the body is not encoded. */
export function codingOf(fields: Fields): string {
  return fields
    .tokens('content-encoding')
    .filter((coding) => coding !== 'identity')
    .join()
}

/** Stops after `limit` bytes, whatever the body unpacks to. Undefined where it cannot be read. */
export async function decoded(
  { bytes, isWhole }: Decoded,
  coding: string,
  limit: number,
): Promise<Decoded | undefined> {
  if (coding === '' || bytes.length === 0) return { bytes, isWhole }
  const decoder = DECODERS.get(coding)?.(OPTIONS) as (Transform & zlib.Zlib) | undefined
  if (!decoder) return undefined
  return new Promise((resolve) => {
    const chunks: Buffer[] = []
    let size = 0
    const finish = (isAll: boolean): void => {
      resolve({ bytes: Buffer.concat(chunks, Math.min(size, limit)), isWhole: isAll })
      decoder.destroy()
    }
    decoder.on('data', (chunk: Buffer) => {
      chunks.push(chunk)
      size += chunk.length
      if (size > limit) finish(false)
    })
    // The start of a body ends in the middle of its stream, which a decoder calls an error.
    decoder.on('error', (error: NodeJS.ErrnoException) =>
      !isWhole && error.code === 'Z_BUF_ERROR' ? finish(false) : resolve(undefined),
    )
    // A decoder passes over bytes behind the end of its stream, and those might be what differs.
    decoder.on('end', () => (decoder.bytesWritten < bytes.length ? resolve(undefined) : finish(isWhole)))
    decoder.end(bytes)
  })
}
