// undici destroys a socket on which `100 Continue` arrives, although a client must accept one that it did not ask for
// (RFC 9110 section 15.2). This takes interim responses out before undici reads them. It parses nothing else.
//
// It replaces the socket's `push`, because undici reads the socket itself and gives up before any handler or
// interceptor runs. test/upstream/interim-filter.test.js fails once undici accepts a 100, or Node goes around `push`.
import type { Socket } from 'node:net'

/** 101 is final for its connection, and is left alone. */
const INTERIM = /^HTTP\/1\.[01] 1(?!01)\d\d/
/** A line may end in a bare LF (RFC 9112 section 2.2). A bare CR is malformed, so the search stops there too. */
const END = /(\n\r?\n)|\r[^\n]/
const STATUS_LENGTH = 'HTTP/1.1 100'.length
const CLASS_AT = 'HTTP/1.1 '.length
const ONE = 0x31
/** Past this the bytes go to undici as they are, which then fails the request. */
const MAX_INTERIM = 128 * 1024

/** `flags.awaitsHead` is set by the caller with each request, and cleared here when its final response begins. */
export function dropInterimResponses(socket: Socket, flags: { awaitsHead: boolean }): void {
  const push = socket.push.bind(socket)
  let kept: Buffer | undefined
  socket.push = (chunk: Buffer | null): boolean => {
    if (!flags.awaitsHead || chunk === null) return push(chunk)
    let rest = kept ? Buffer.concat([kept, chunk]) : chunk
    kept = undefined
    while (
      rest.length < STATUS_LENGTH ||
      (rest[CLASS_AT] === ONE && INTERIM.test(rest.toString('latin1', 0, STATUS_LENGTH)))
    ) {
      // An answer that is too short to be HTTP at all must still reach the parser.
      const mayGoOn = rest.length <= MAX_INTERIM && 'HTTP/1.'.startsWith(rest.toString('latin1', 0, 7))
      if (!mayGoOn) break
      const end = END.exec(rest.toString('latin1'))
      if (!end) {
        kept = rest
        // An empty push has the socket read on, in case it was stopped.
        return push(rest.subarray(0, 0))
      }
      if (!end[1] || end.index < STATUS_LENGTH) break
      rest = rest.subarray(end.index + end[1].length)
    }
    flags.awaitsHead = false
    return push(rest)
  }
}
