// Deliberate breaks of the product's rules, which show whether the checks have teeth. Each replaces a text in a copy of
// the build. A test fails when a text is no longer there.
import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('../../', import.meta.url))

export const BREAKS = [
  ['A response that sets a cookie is not shared.', 'sharing/decision', "add('set-cookie', cookies)", ''],
  ['A private response is not shared.', 'sharing/decision', 'if (personal[0])', 'if (false)'],
  ['Vary keeps requests apart.', 'sharing/verdict', 'variantOf(vary, follower) !== variant', 'false'],
  ["One address's 429 does not reach another.", 'sharing/verdict', '!appliesTo(refusal, follower)', 'false'],
  [
    'Only a public response crosses credentials.',
    'sharing/crossing',
    'sharePublic && isPublic(response)',
    'sharePublic',
  ],
  ['Under verify a follower needs a proof.', 'route/policy', '&& !unshared && !provesNothing(meaning)', '&& false'],
  ['A sender sees its own writes.', 'flight/freshness', 'last = Math.max(last, senders.endOf(id))', ''],
  ['A write to an item counts for its list.', 'routing/writes', "['PUT', 'PATCH', 'DELETE']", '[]'],
  [
    'A write is told to other processes.',
    'fleet/link',
    "this.#listener(this, { type: 'forget', forget: content.forget })",
    '',
  ],
  ['A request with no-cache gets a new fetch.', 'flight/freshness', 'request.head.asksFresh ||', ''],
  ['A tag can be purged.', 'hold/store', ', ...tags]', ']'],
  ['A held response expires.', 'hold/held-responses', '1 - Math.random() * JITTER', '2'],
  ['A cookie reaches its client beside another response.', 'flight/own-fetch', 'this.flight.leader?.owe(cookies)', ''],
  ['A stale copy answers in an outage.', 'sharing/verdict', 'if (hasStale && isTrouble(outcome))', 'if (false)'],
  ['waitTimeout limits a wait.', 'flight/waiter', 'this.arrivedAt + milliseconds', 'this.arrivedAt + 2 * milliseconds'],
  [
    'A fetch goes on when its leader leaves.',
    'flight/flight',
    'this.#parts.gate && waiter === this.leader && waiter.isSettled && waiter.isLongPoll)',
    'waiter === this.leader && waiter.isSettled)',
  ],
  [
    'Equal reads join one flight.',
    'sharing/placement',
    "flight.isFull ? 'refused' : 'join'",
    "flight.isFull ? 'refused' : 'overtake'",
  ],
  [
    'maxUpstreamRequests limits open requests.',
    'upstream/queue',
    'this.#freeSlots = slots',
    'this.#freeSlots = slots + 1',
  ],
  ['The member with the fewest open requests is chosen.', 'upstream/upstream', '.reduce(lessBusy)', '[0]'],
  [
    'A wait that ends unanswered counts for the breaker.',
    'upstream/attempt-report',
    'this.#wasLong(now - from, now)',
    'false',
  ],
  ['A write that never left is tried again.', 'upstream/fetch', '!report.member.transport.maySendTwice', 'false'],
  ['A write that was sent is not tried again.', 'upstream/fetch', '(!attempt.wasSent && !report', '(!report'],
  [
    'maxUpstreamRate holds over all processes.',
    'upstream/permits',
    'this.#keeper?.keepsRates === true && now >= this.#restsUntil',
    'this.#keeper && (this.#keeper = undefined)',
  ],
  ['A process gives a copy of what it holds.', 'flight/copies', '!canTravel(response)', 'true'],
  ['A copy does not live longer for being passed on.', 'flight/copies', 'entry.lifetimeFrom(now)', 'entry.lifetime'],
  ['A scope is held for its max-age.', 'sharing/scope', 'Math.min(seconds * 1000, MAX_LIFETIME)', '0'],
  ['A refresh is not called a witness.', 'flight/cause', "isSecond ? 'witness' : kind", "'witness'"],
  ['A purge is not called a write.', 'hold/store', "? 'written' : 'purged'", "? 'written' : 'written'"],
  ['A dropped copy gives its memory back.', 'hold/store', 'value.parts.response.body.dropReplay()', ''],
].map(([rule, file, text, replacement]) => ({ rule, file: `${file}.js`, text, replacement }))

export const builtTextOf = ({ file }) => readFile(`${ROOT}dist/${file}`, 'utf8')

/** `use` gets the folder of a build with this break. It lies in node_modules, so that it finds the dependencies. */
export async function withBreak(each, use) {
  await mkdir(`${ROOT}node_modules/.cache`, { recursive: true })
  const folder = await mkdtemp(`${ROOT}node_modules/.cache/broken-`)
  try {
    await cp(`${ROOT}dist`, `${folder}/dist`, { recursive: true })
    await cp(`${ROOT}package.json`, `${folder}/package.json`)
    await writeFile(`${folder}/dist/${each.file}`, (await builtTextOf(each)).replace(each.text, each.replacement))
    return await use(`${folder}/dist`)
  } finally {
    await rm(folder, { recursive: true })
  }
}
