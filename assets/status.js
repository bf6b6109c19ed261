// Draws what `/status` says. Paths and names come from clients, and reach the document only as text nodes.

/** @typedef {import('../src/admin/status.js').Status & import('../src/admin/pages.js').About} Status */
/** @typedef {import('../src/admin/status.js').Figures} Figures */
/** @typedef {import('../src/admin/status.js').Offer} Offer */
/** @typedef {string | Node} Child */

/** A list shows so many rows until it is opened. */
const FIRST_ROWS = 20
/** Inside an app the page stands under a prefix, with or without a slash at its end. */
const BASE = location.origin + location.pathname.replace(/\/?$/, '/')
const HEALTH = {
  failing: { word: 'Failing', tone: 'bad' },
  degraded: { word: 'Degraded', tone: 'warn' },
  healthy: { word: 'Healthy', tone: 'good' },
  unknown: { word: 'No answer yet', tone: '' },
}
/** @type {Array<[seconds: number, name: string]>} */
const UNITS = [
  [86_400, 'day'],
  [3600, 'hour'],
  [60, 'minute'],
]
const { format: number } = new Intl.NumberFormat('en')

/** In memory only: a reload asks again. */
let token = ''
/** @type {Status | undefined} */
let latest
/** @type {ReturnType<typeof setTimeout> | undefined} */
let timer
/** The ids of the lists that show all their rows. */
const opened = new Set()
/** The ids of the offers whose box the reader has changed. */
const flipped = new Set()

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id))
}

/** @param {string} id */
function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id))
}

/** @param {string} tag @param {Child | Child[]} children */
function element(tag, children, className = '') {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...[children].flat())
  return made
}

/** Text that has not changed is left alone, since it may be selected. @param {string} id @param {string} text @param {string} [className] */
function show(id, text, className) {
  if (byId(id).textContent !== text) byId(id).textContent = text
  if (className !== undefined) byId(id).className = className
}

/** @param {number} part @param {number} whole */
function percent(part, whole) {
  return whole > 0 ? `${(Math.floor((1000 * part) / whole) / 10).toFixed(1)}%` : '–'
}

/** @param {number} count @param {string} noun */
function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? '' : noun.endsWith('h') ? 'es' : 's'}`
}

/** @param {number} seconds */
function period(seconds) {
  const [size, unit] = UNITS.find(([each]) => seconds >= 2 * each) ?? [1, 'second']
  return counted(Math.floor(seconds / size), unit)
}

/** Leaves out the parts whose count is zero. @param {Array<[count: number, text: string]>} parts */
function itemized(parts) {
  return parts.flatMap(([count, text]) => (count > 0 ? `${number(count)} ${text}` : [])).join(', ')
}

/** @param {Figures} figures */
function errorRateOf({ errors, requests, errorShare }) {
  const tone = errorShare > 0.1 ? 'bad' : errorShare > 0.01 ? 'warn' : ''
  return { text: percent(errors, Math.max(errors, requests)), tone }
}

/** @param {Offer} offer */
function boxFor({ id, isChosen, setting, path }) {
  const box = Object.assign(document.createElement('input'), { type: 'checkbox', value: id, defaultChecked: isChosen })
  return element('label', [box, element('code', setting.replaceAll('\n', ', ')), path ? ` for ${path}` : ''])
}

/** Gives a list its filter, and the line that says what is left out. @param {HTMLElement} list */
function addControls({ id, dataset }) {
  const filter = Object.assign(document.createElement('input'), { id: `${id}-filter`, type: 'search' })
  filter.placeholder = filter.ariaLabel = `Filter ${dataset.list}`
  const toggle = Object.assign(element('button', ''), { id: `${id}-toggle` })
  const note = Object.assign(element('span', '', 'note'), { id: `${id}-note` })
  filter.addEventListener('input', () => latest && draw(latest))
  toggle.addEventListener('click', () => {
    if (!opened.delete(id)) opened.add(id)
    if (latest) draw(latest)
  })
  const box = byId(id).closest('table') ?? byId(id)
  box.before(filter)
  box.after(element('p', [note, toggle]))
}

/** `omitted` counts rows that the proxy did not send. @param {string} id @param {HTMLElement[]} rows */
function fillList(id, rows, omitted = 0, limit = FIRST_ROWS) {
  const [list, filter] = [byId(id), inputById(`${id}-filter`)]
  const wanted = filter.value.trim().toLowerCase()
  const matching = rows.filter(({ textContent }) => textContent?.toLowerCase().includes(wanted))
  const shown = opened.has(id) ? matching : matching.slice(0, limit)
  filter.hidden = rows.length <= limit && filter.value === ''
  byId(`${id}-toggle`).hidden = matching.length <= limit
  show(`${id}-toggle`, opened.has(id) ? 'Show fewer' : `Show all ${number(matching.length)}`)
  const notes = [
    wanted && `${number(matching.length)} of ${number(rows.length)} match.`,
    shown.length < matching.length && `${number(matching.length - shown.length)} more not shown.`,
    omitted > 0 && `Another ${number(omitted)} are too many to list.`,
  ]
  show(`${id}-note`, notes.filter(Boolean).join(' '))
  const box = list.closest('table') ?? list
  box.hidden = rows.length === 0
  const empty = document.getElementById(`no-${id}`)
  if (empty) empty.hidden = rows.length > 0

  // Redrawing would take away what is being selected to copy.
  const selection = getSelection()
  const isSelecting = selection && !selection.isCollapsed && list.contains(selection.anchorNode)
  const isSame =
    shown.length === list.children.length && shown.every((row, i) => row.isEqualNode(list.children.item(i)))
  if (!isSelecting && !isSame) list.replaceChildren(...shown)
}

/** @param {string} id @param {Array<Array<Child | Child[]>>} rows */
function fillTable(id, rows, omitted = 0) {
  const headings = byId(id).closest('table')?.querySelectorAll('th')
  const cellOf = (/** @type {Child | Child[]} */ content, /** @type {number} */ i) => {
    const cell = element('td', content, headings?.[i]?.className)
    cell.dataset.label = headings?.[i]?.textContent ?? ''
    return cell
  }
  fillList(
    id,
    rows.map((cells) => element('tr', cells.map(cellOf))),
    omitted,
  )
}

/** @param {Status} status */
function drawHeader({ version, uptimeSeconds, state, problems }) {
  show('about', `${version}, up for ${period(uptimeSeconds)}`)
  if (state === 'failing') show('state', 'The origin is failing', 'bad')
  else if (state === 'degraded' || problems.length > 0) show('state', 'Degraded', 'warn')
  else show('state', 'Live', 'good')
  byId('banner').hidden = problems.length === 0
  byId('banner').classList.toggle('failure', state === 'failing')
  const items = problems.map(({ text, isFailure }) => element('li', text, isFailure ? '' : 'lesser'))
  fillList('problems', items, 0, 5)
}

/** @param {Status} status */
function drawTiles({ state, routes, lastMinute, sinceStart }) {
  const { requests, saved, shared, hits, revalidations, serverErrors, cutOff, gaveUp, throttled, latencyMs } =
    lastMinute
  show('health', HEALTH[state].word, HEALTH[state].tone)
  const alike = routes.filter(({ health }) => health.state === state).length
  show('health-note', alike < routes.length ? `on ${number(alike)} of ${number(routes.length)} routes` : '')
  show('latency', latencyMs === null ? '' : `answers begin after ${number(latencyMs)} ms`)
  show('errors', errorRateOf(lastMinute).text, errorRateOf(lastMinute).tone)
  const errors = itemized([
    [serverErrors, 'got a 5xx'],
    [cutOff, 'cut off by the origin'],
    [gaveUp, 'gave up waiting'],
    [throttled, "met the origin's rate limit"],
  ])
  show('errors-note', errors || `${number(sinceStart.errors)} since start`)
  show('saved', percent(saved, requests), saved > 0 && state !== 'failing' ? 'good' : '')
  const kinds = itemized([
    [shared, 'shared a fetch'],
    [hits, 'from held responses'],
  ])
  show('saved-kinds', kinds)
  show('revalidations', revalidations > 0 ? `also ${counted(revalidations, 'revalidation')}` : '')
  show('saved-note', sinceStart.requests > 0 ? `${percent(sinceStart.saved, sinceStart.requests)} since start` : '')
  show('clients', number(sinceStart.requests))
  show('upstream', `${counted(sinceStart.fetches, 'fetch')} from the origin`)
}

/** @param {Status} status */
function drawFirstSteps({ firstSteps }) {
  byId('welcome').hidden = firstSteps.length === 0
  const quoted = (/** @type {string} */ text) =>
    /^[\w:/.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`
  const items = firstSteps.map(({ url: given, hostname, upstreams }) => {
    const url = new URL(given, location.origin)
    // A proxy that listens on every address is also at the one by which this page was reached.
    if (['0.0.0.0', '[::]'].includes(url.hostname)) url.hostname = location.hostname
    return element('li', [
      element('p', `Requests to ${url}${hostname ? ` for ${hostname}` : ''} go to ${upstreams.join(' or ')}.`),
      element('pre', `curl -i ${hostname ? `-H ${quoted(`Host: ${hostname}`)} ` : ''}${quoted(url.href)}`),
    ])
  })
  fillList('first-steps', items, 0, 3)
}

/** @param {Status} status */
function drawEndpoints({ endpoints: { rows, omitted }, routes }) {
  byId('estimates').hidden = !rows.some(({ isEstimate }) => isEstimate)
  const cells = rows.map(({ route, method, path, requests, fetches, saved, errors, isEstimate, reason, summary }) => {
    const about = isEstimate ? '≈' : ''
    return [
      `${method} ${path}${routes.length > 1 ? ` (${route})` : ''}`,
      about + number(requests),
      about + number(fetches),
      about + percent(saved, requests),
      errors > 0 ? element('span', about + number(errors), 'bad') : '0',
      element('span', summary, reason ? '' : 'note'),
    ]
  })
  fillTable('endpoints', cells, omitted)
}

/** @param {Status} status */
function drawDiffering({ differing, routes }) {
  byId('differing-section').hidden = differing.length === 0
  const cells = differing.map(({ route, path, what, apart, anyway }) => [
    [element('p', path + (routes.length > 1 ? ` (${route})` : '')), element('p', what, 'note')],
    apart ? boxFor(apart) : 'This path cannot be given a route of its own.',
    anyway ? [element('p', "Clients then get each other's value.", 'warn'), boxFor(anyway)] : 'No setting is offered.',
  ])
  fillTable('differing', cells)
}

/** @param {Status} status */
function drawChart({ chart }) {
  const span = Math.max(60, 60 * Math.ceil((chart[0]?.secondsAgo ?? 0) / 60 - 0.05))
  const peak = Math.max(0, ...chart.flatMap(({ requests, fetches, errors }) => [requests, fetches, errors]))
  const step = 10 ** Math.floor(Math.log10(Math.max(peak, 1)))
  const top = Math.ceil((Math.max(peak, 1) * 1.1) / step) * step
  const pointsOf = (/** @type {(rates: Status['chart'][number]) => number} */ rateIn) =>
    chart.map((rates) => `${Math.max(0, 100 - (100 * rates.secondsAgo) / span)},${100 - (100 * rateIn(rates)) / top}`)
  const clients = pointsOf(({ requests }) => requests)
  const lines = {
    'client-line': clients,
    'upstream-line': pointsOf(({ fetches }) => fetches),
    'error-line': chart.some(({ errors }) => errors > 0) ? pointsOf(({ errors }) => errors) : [],
    gap: [...clients, ...pointsOf(({ requests, saved }) => requests - saved).reverse()],
  }
  for (const [id, points] of Object.entries(lines)) byId(id).setAttribute('points', points.join(' '))
  show('scale', peak > 0 ? `${number(top)}/s` : '')
  show('span', span > 60 ? `${period(span)} ago` : 'a minute ago')
}

/** @param {Status} status */
function drawRoutes({ routes, links }) {
  const cells = routes.map((route) => {
    const { name, coalesce, breaker, health, requests, saved, latencyMs } = route
    const { word, tone } = HEALTH[health.state]
    const down = health.members.filter(({ isUp }) => !isUp)
    const total = health.members.length
    const notes = [breaker && `breaker ${breaker}`, total > 1 && `${total - down.length} of ${total} up`]
    const details = [health.problem ?? [], down.map(({ address, problem }) => `${address}: ${problem}`)].flat()
    return [
      name,
      [
        element('span', [word, ...notes].filter(Boolean).join(', '), tone),
        ...details.map((text) => element('p', text, 'note')),
      ],
      number(requests),
      coalesce ? percent(saved, requests) : 'off',
      element('span', errorRateOf(route).text, errorRateOf(route).tone),
      latencyMs === null ? '–' : `${number(latencyMs)} ms`,
    ]
  })
  fillTable('routes', cells)
  show('coordinators', links.map(({ name, isUp }) => `${name}: ${isUp ? 'connected' : 'unreachable'}.`).join(' '))
}

/** @param {Status} status */
function drawAdvice({ advice, gain: { requests, saved, savedWithLiveLines, savedWithQuestions } }) {
  const [now, live, asked] = [saved, savedWithLiveLines, savedWithQuestions].map((count) => percent(count, requests))
  const gain = `Estimated from samples, since the settings were loaded. Saved now: ≈${now}. With the settings that need no question: ≈${live}. If the answer to each question is yes: ≈${asked}.`
  show('gain', savedWithQuestions > saved ? gain : '')
  byId('offer').hidden = !advice.some(({ setting }) => setting)
  const items = advice.map(({ reason, summary, fetches, example, offer, setting, risk, confirm }) => {
    const cost = `That cost about ${counted(fetches, 'fetch')}, for example on ${example}.`
    return element('li', [
      element('strong', summary),
      ...(example ? [element('p', fetches > 0 && reason !== 'repeat' ? cost : `It was seen on ${example}.`)] : []),
      ...(confirm ? [element('p', `Question: ${confirm}`, 'warn')] : []),
      ...(offer ? [boxFor(offer)] : []),
      element('p', setting ? `Risk: ${risk}` : risk, 'note'),
    ])
  })
  fillList('advice', items)
}

/** @param {Status} status */
function drawSnippets({ snippets }) {
  byId('snippets-section').hidden = snippets.length === 0
  const items = snippets.map(({ where, text }) => element('li', [element('p', where, 'note'), element('pre', text)]))
  fillList('snippets', items)
}

/** @param {Status} status */
function drawFlights({ flights: { rows, omitted } }) {
  const cells = rows.map(({ route, method, path, waiters, ageMs, isLate }) => [
    `${method} ${path}`,
    route,
    number(waiters),
    element('span', `${number(ageMs)} ms`, isLate ? 'warn' : ''),
  ])
  fillTable('flights', cells, omitted)
}

/** @param {Status} status */
function draw(status) {
  const parts = [drawHeader, drawTiles, drawFirstSteps, drawEndpoints, drawDiffering]
  for (const part of [...parts, drawChart, drawRoutes, drawAdvice, drawSnippets, drawFlights]) part(status)
  byId('quiet').hidden = status.lastMinute.requests > 0 || byId('scale').textContent !== ''
  show('settings', status.settings)
}

/** @param {string} path */
function load(path) {
  return fetch(BASE + path, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(5000),
  })
}

/** @param {Response | undefined} response */
async function whyUnusable(response) {
  if (!response) return 'The proxy does not answer.'
  const { detail } = (await response.json().catch(() => undefined)) ?? {}
  const what = response.status === 403 ? 'refuses this page (403)' : `answered ${response.status}, and sent no status`
  return `The proxy ${what}.${typeof detail === 'string' ? ` ${detail}` : ''}`
}

async function copyConfig() {
  const response = await load('advice.yaml').catch(() => undefined)
  if (!response?.ok) return show('copied', await whyUnusable(response))
  const text = await response.text()
  Object.assign(byId('config'), { textContent: text, hidden: false })
  try {
    await navigator.clipboard.writeText(text)
    show('copied', 'Copied. Its questions are commented out.')
  } catch {
    // Browsers allow that only on HTTPS and localhost.
    getSelection()?.selectAllChildren(byId('config'))
    show('copied', 'It is selected below, ready to copy.')
  }
}

function askForToken() {
  show('state', 'Locked', '')
  show('login-error', token ? 'That token was not accepted.' : '')
  byId('status').hidden = true
  byId('login').hidden = false
  byId('token').focus()
}

async function refresh() {
  const flips = [...flipped].join()
  const response = await load(flips ? `status?flip=${flips}` : 'status').catch(() => undefined)
  if (response?.status === 401) return askForToken()
  /** @type {Status | undefined} */
  const status = response?.ok ? await response.json().catch(() => undefined) : undefined
  // A box has been changed meanwhile, and a later answer is on its way.
  if (flips !== [...flipped].join()) return
  clearTimeout(timer)
  timer = setTimeout(refresh, 1000)
  byId('status').classList.toggle('stale', !status)
  if (!status) return show('state', `${await whyUnusable(response)} Trying again.`, 'bad')
  if (latest && latest.startedAt !== status.startedAt) {
    const time = new Date(status.startedAt).toLocaleTimeString()
    show('restarted', `The proxy restarted at ${time}. All figures begin there.`)
  }
  latest = status
  draw(status)
  byId('login').hidden = true
  byId('status').hidden = false
}

byId('login').addEventListener('submit', (event) => {
  event.preventDefault()
  const field = inputById('token')
  token = field.value.trim().replace(/[^ -~]/g, '?')
  field.value = ''
  refresh()
})
byId('status').addEventListener('change', ({ target }) => {
  if (!(target instanceof HTMLInputElement) || target.type !== 'checkbox') return
  if (!flipped.delete(target.value)) flipped.add(target.value)
  refresh()
})
byId('copy').addEventListener('click', copyConfig)
for (const list of document.querySelectorAll('[data-list]')) addControls(/** @type {HTMLElement} */ (list))
refresh()
