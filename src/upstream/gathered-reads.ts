// Has the responses that one turn of the event loop has read parsed together at its end, for the reason that
// server/intake.ts gives. The `unique` benchmark runs at 1.07 times the speed with it. A large read that comes when
// the turn has had enough waits for a later one.
//
// It replaces the socket's `push`, because undici parses as soon as the socket is readable.
// test/upstream/gathered-reads.test.js fails if Node or undici goes around `push`.
import type { Socket } from 'node:net'
import { mustPause } from '../singleflight/pacing.js'
import { atEndOfTurn } from '../singleflight/turn.js'

/** After a read that fills its buffer Node reads again at once, and a reset found then would destroy what is kept. */
const FULL_READ = 64 * 1024

/**
 * The caller sets `flags.mayGather` as a request is written, and it holds for one read. Bytes that come
 * sooner must reach undici at once: it looks for them before it uses a connection again, since they answer nobody.
 */
export function gatherReads(socket: Socket, flags: { mayGather: boolean }): void {
  const push = socket.push.bind(socket)
  let kept: Buffer | undefined
  const release = (): void => {
    const chunk = kept
    kept = undefined
    if (chunk && !socket.destroyed) push(chunk)
  }
  socket.push = (chunk: Buffer | null): boolean => {
    const { mayGather } = flags
    flags.mayGather = false
    release()
    if (chunk === null || socket.writableLength > 0) return push(chunk)
    const waits = mustPause(chunk.length, release)
    if (!waits && (!mayGather || chunk.length >= FULL_READ)) return push(chunk)
    kept = chunk
    if (!waits) atEndOfTurn(release)
    // False stops Node's reading until undici asks for more.
    return !waits
  }
}
