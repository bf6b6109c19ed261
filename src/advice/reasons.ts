// What each reason for a fetch of one's own means, as `explain`, advice and the table of endpoints say it.
import type { ProtocolName } from '../reads/protocol.js'
import type { BypassReason } from '../reads/treatment.js'
import type { Reason } from '../sharing/decision.js'

type Explained = Reason | Exclude<BypassReason, ProtocolName> | 'written' | 'witness' | 'abandoned' | 'rejected'

/** The second sentence is for where the names behind the reason are known. */
const SUMMARIES: Record<Explained, readonly [plain: string, named?: string]> = {
  method: [
    'Requests with this method are not shared.',
    'Equal * requests overlapped, and each had a fetch of its own.',
  ],
  route: ['The route has coalesce: false.'],
  body: ['Its body cannot be keyed: it is too slow, larger than maxKeyedBody, or sent with a GET.'],
  stateful: ['It changes state or advances a session, so each request needs its own answer.'],
  stream: ['It asks for a stream of events, so each request needs its own.'],
  upgrade: ['It opens a WebSocket, which is tunnelled.'],
  'no-answer': ['A fetch was cancelled or hung, so those who waited for it made another.'],
  'set-cookie': ['Responses set a cookie.', 'Responses set the cookie *.'],
  token: ['Responses had a token or nonce.', 'Responses had a token or nonce in *.'],
  private: ['Responses were marked private.'],
  'no-store': ['Responses were marked no-store.'],
  'vary-star': ['Responses had Vary: *.'],
  'event-stream': ['Responses were event streams.'],
  'too-large': ['Responses were too large to share.'],
  vary: ['Responses varied on a header in which requests differed.', 'Responses varied on *.'],
  refused: ['The origin refused requests with 400, 403, 429 or 431.'],
  differs: ['Equal requests got different answers, so verify keeps them apart.'],
  unverified: ['No two responses could be compared, so verify shared none.'],
  'not-a-read': ['Requests looked like reads, but the answers did not.'],
  written: [
    'Writes kept reads apart: each must see the earlier writes to its path, to items below it, and by its sender.',
  ],
  witness: ['Some requests had a fetch of their own, so that verify could compare the responses.'],
  abandoned: ['Clients gave up before the answer came.'],
  rejected: ['The proxy turned requests away.'],
}

/** Any other reason is the name of a protocol. */
export function summaryOf(reason: string, names = ''): string {
  const [plain, named] = SUMMARIES[reason as Explained] ?? [`It is not known to be a read in ${reason}.`]
  return names && named ? named.replace('*', () => names) : plain
}
