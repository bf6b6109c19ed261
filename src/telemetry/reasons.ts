// Why a fetch was made, and why its response was not kept, as `explain`, advice and the table of endpoints say it.
import type { ProtocolName } from '../reads/protocol.js'
import type { BypassReason } from '../reads/treatment.js'
import type { Reason } from '../sharing/decision.js'

/** What starts a fetch, besides the reasons for which a request bypasses or is sent back. */
type Start =
  'miss' | 'key' | 'written' | 'purged' | 'fresh' | 'age' | 'witness' | 'spare' | 'refresh' | 'retry' | 'lookup'

/** The one cause of a fetch, which is recorded where the fetch starts. */
export interface FetchCause {
  readonly reason: Start | Reason | BypassReason
  /** For `key`, each has its kind before it, as in `header accept`. For `miss`, they are what the key's answers vary on. */
  readonly names: readonly string[]
}

export const RETRY: FetchCause = { reason: 'retry', names: [] }

/** The one reason for which a route with `hold` or `cache` has not kept a response. */
export interface NotKept {
  readonly reason: Reason | keyof typeof NOT_KEPT
  readonly names: readonly string[]
}

type Explained = Start | Reason | Exclude<BypassReason, ProtocolName> | 'abandoned' | 'rejected'

/** The second sentence is for where the names behind the reason are known. */
const SUMMARIES: Record<Explained, readonly [plain: string, named?: string]> = {
  miss: ['No equal requests overlapped.'],
  key: ['Requests differed.', 'Requests differed in *.'],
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
  'too-large': ['Responses were too large to share, or could not be looked into in time.'],
  vary: ['Responses varied on a header in which requests differed.', 'Responses varied on *.'],
  refused: ['The origin refused requests with 400, 403, 429 or 431.'],
  differs: ['Equal requests got different answers, so verify keeps them apart.'],
  unverified: ['No two responses could be compared, so verify shared none.'],
  'not-a-read': ['Requests looked like reads, but the answers did not.'],
  written: [
    'Writes kept reads apart: each must see the earlier writes to its path, to items below it, and by its sender.',
  ],
  purged: ['Responses were fetched again after a purge.'],
  fresh: ['Clients asked for a fresh response, or the route has freshness: strict.'],
  age: ['Fetches took longer than forgetAfter, so later requests had new ones.'],
  witness: ['Some requests had a fetch of their own, so that verify could compare the responses.'],
  spare: ['Spare fetches were sent beside ones that seemed to hang.'],
  refresh: ['Stale responses were refreshed in the background.'],
  retry: ['Fetches were tried again.'],
  lookup: ['Scopes were looked up here.'],
  abandoned: ['Clients gave up before the answer came.'],
  rejected: ['The proxy turned requests away.'],
}

/** What follows "Responses were not kept, because", and what would change that. */
const NOT_KEPT = {
  marked: [
    'they were marked *.',
    'To keep them all the same, set hold and shareDespite: [*] on a route for them, and cache: none if it inherits cache.',
  ],
  authorization: [
    'their requests had Authorization, and cache keeps those only if they say public or s-maxage.',
    'To keep them for each credential, set hold and cache: none on a route for them.',
  ],
  expired: [
    'cache follows the origin, which allowed them no time.',
    'To have hold keep them all the same, set hold and cache: none on a route for them.',
  ],
  lifetime: ['the origin gave them no lifetime.', 'To keep them all the same, set hold on a route for them.'],
  'too-large': ['they were too large.', 'bufferLimit and half of memoryLimit are the limits.'],
  status: ['their status, or an error in their body, does not allow it.'],
  outdated: ['a write, a purge, a reload or a newer response came while they were fetched.'],
  conditional: ['they answered conditional requests.'],
  request: ['their requests were long polls, said no-store, or had been sent back from another fetch.'],
  framing: ['they had trailers, or nothing showed where they ended.'],
} as const

/** Any other reason is the name of a protocol. */
export function summaryOf(reason: string, names = ''): string {
  const [plain, named] = SUMMARIES[reason as Explained] ?? [`It is not known to be a read in ${reason}.`]
  return names && named ? named.replace('*', () => names) : plain
}

/** `remedy` is empty where no setting would help. */
export function whyNotKeptIn(reason: string, names: readonly string[]): { summary: string; remedy: string } {
  const known: readonly string[] | undefined = NOT_KEPT[reason as keyof typeof NOT_KEPT]
  if (!known) return { summary: `${summaryOf(reason, names.join(', '))} So they were not kept.`, remedy: '' }
  const [because = '', remedy = ''] = known.map((text) => text.replace('*', () => names.join(', ')))
  return { summary: `Responses were not kept, because ${because}`, remedy }
}
