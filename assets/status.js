// Paths and names come from clients. They reach the document through `textContent` alone.
import { between, counted, errorTone, healthOf, latencyOf, number, percent, period, readMetrics } from './figures.js'

const POINTS = 60
/** Health goes by so many seconds, so that it turns soon after the origin does. */
const RECENT_POINTS = 10
const MAX_ROWS = 25
/** Inside an app the page stands under a prefix, with or without a slash at its end. */
const BASE = location.origin + location.pathname.replace(/\/?$/, '/')
const byId = (id) => document.getElementById(id)

/** In memory only: a reload asks again. */
let token = ''
let history = []
let shownAdvice = ''
let timer

function element(tag, text, className = '') {
  return Object.assign(document.createElement(tag), { textContent: text, className })
}

async function load(path) {
  const response = await fetch(BASE + path, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(5000),
  })
  if (!response.ok) throw Object.assign(new Error(`${path} answered ${response.status}`), { status: response.status })
  return response
}

function show(id, text, className) {
  Object.assign(byId(id), { textContent: text }, className !== undefined && { className })
}

function fillTable(id, rows) {
  const labels = [...byId(id).parentElement.querySelectorAll('th')].map((heading) => heading.textContent)
  const rowOf = (cells) => {
    const row = element('tr', '')
    for (const [i, cell] of cells.entries()) row.appendChild(element('td', ...[cell].flat())).dataset.label = labels[i]
    return row
  }
  byId(id).replaceChildren(...rows.slice(0, MAX_ROWS).map(rowOf))
}

function showFigures(now, settings) {
  // A count that falls means that the proxy was restarted.
  if (now.all.clients < history.at(-1)?.all.clients) history = []
  history = [...history.slice(-POINTS), now]
  const [first] = history
  const before = now.all.clients > first.all.clients ? first : undefined
  const routes = settings.map((route) => {
    const [own, recent] = [now.routes.get(route.name), history.at(-RECENT_POINTS) ?? first]
    const health = healthOf(route, own, between(recent.routes.get(route.name), own))
    return { ...route, ...between(before?.routes.get(route.name), own), health }
  })
  routes.sort((a, b) => b.health.rank - a.health.rank || b.clients - a.clients)
  const [{ health }] = routes
  const all = between(before?.all, now.all)
  const lost = now.coordinators.filter(({ isUp }) => !isUp)
  const problems = [
    ...routes.flatMap(({ name, health: { problem } }) => (problem ? `Route ${name}: ${problem}` : [])).slice(0, 5),
    ...lost.map(({ name }) => `${name} cannot be reached, so each process shares only its own fetches.`),
  ]

  byId('problems').replaceChildren(...problems.map((text) => element('li', text)))
  if (health.tone === 'bad') show('state', 'The origin is failing', 'bad')
  else if (health.tone === 'warn' || lost.length > 0) show('state', 'Degraded', 'warn')
  else show('state', 'Live', 'good')
  for (const label of document.querySelectorAll('.period')) label.textContent = before ? 'last minute' : 'since start'
  show('health', health.word, health.tone)
  show('latency', all.timed > 0 ? `${latencyOf(all)} on average` : '')
  show('errors', percent(all.errors, all.clients), errorTone(all))
  show('errors-note', `${counted(all.errors, 'client')} got a 5xx`)
  show('saved', percent(all.saved, all.clients), all.saved > 0 && health.tone !== 'bad' ? 'good' : '')
  show('saved-note', before ? `${percent(now.all.saved, now.all.clients)} since start` : counted(all.saved, 'fetch'))
  show('clients', number.format(now.all.clients))
  show('upstream', `${number.format(now.all.upstream)} went to the origin`)
  fillTable(
    'routes',
    routes.map((route) => [
      route.name,
      [route.health.detail, route.health.tone],
      number.format(route.clients),
      route.coalesce ? percent(route.saved, route.clients) : 'off',
      [percent(route.errors, route.clients), errorTone(route)],
      latencyOf(route),
    ]),
  )
  show(
    'more-routes',
    routes.length > MAX_ROWS ? `${counted(routes.length - MAX_ROWS, 'quieter route')} not shown.` : '',
  )
  show(
    'coordinators',
    now.coordinators.map(({ name, isUp }) => `${name}: ${isUp ? 'connected' : 'unreachable'}.`).join(' '),
  )
}

function showEndpoints(endpoints) {
  byId('no-endpoints').hidden = endpoints.length > 0
  byId('endpoint-table').hidden = endpoints.length === 0
  const hasRoutes = new Set(endpoints.map(({ route }) => route)).size > 1
  const rowOf = ({ route, method, path, requests, fetches, saved, reason, summary }) => [
    `${method} ${path}${hasRoutes ? ` (${route})` : ''}`,
    number.format(requests),
    number.format(fetches),
    percent(saved, requests),
    [summary, reason ? '' : 'note'],
  ]
  fillTable('endpoints', endpoints.map(rowOf))
}

function showAbout({ version, uptimeSeconds, settings }) {
  show('about', `${version}, up for ${period(uptimeSeconds)}`)
  // Redrawing would take away what is being selected to copy.
  if (byId('settings').textContent !== settings) show('settings', settings)
}

function showDiffering(endpoints) {
  byId('differing-section').hidden = endpoints.length === 0
  const rowOf = ({ route, path, difference, member, between, setting }) => [
    path,
    route,
    `the ${member ? `member ${member}` : difference}${between ? `, between requests that differed in ${between}` : ''}`,
    setting,
  ]
  fillTable('differing', endpoints.map(rowOf))
}

function showChart() {
  const ratesOf = (name) =>
    history.slice(1).map((point, i) => (1000 * (point.all[name] - history[i].all[name])) / (point.at - history[i].at))
  const [clients, upstream] = [ratesOf('clients'), ratesOf('upstream')]
  const peak = Math.max(0, ...clients, ...upstream)
  const step = 10 ** Math.floor(Math.log10(Math.max(peak, 1)))
  const top = Math.ceil((Math.max(peak, 1) * 1.1) / step) * step
  const pointsOf = (rates) => rates.map((rate, i) => `${POINTS - rates.length + i},${100 - (100 * rate) / top}`)
  byId('client-line').setAttribute('points', pointsOf(clients).join(' '))
  byId('upstream-line').setAttribute('points', pointsOf(upstream).join(' '))
  byId('error-line').setAttribute(
    'points',
    ratesOf('errors').some(Boolean) ? pointsOf(ratesOf('errors')).join(' ') : '',
  )
  const unsaved = ratesOf('saved').map((rate, i) => clients[i] - rate)
  byId('gap').setAttribute('points', [...pointsOf(clients), ...pointsOf(unsaved).reverse()].join(' '))
  byId('scale').textContent = peak > 0 ? `${number.format(top)}/s` : ''
  byId('quiet').hidden = peak > 0
}

function showFlights(flights) {
  byId('no-flights').hidden = flights.length > 0
  byId('flight-table').hidden = flights.length === 0
  fillTable(
    'flights',
    flights.map(({ route, method, path, waiters, ageMs }) => [
      `${method} ${path}`,
      route,
      number.format(waiters),
      `${number.format(ageMs)} ms`,
    ]),
  )
}

function showAdvice({ advice, total: { requests, saved, savedWithLiveLines, savedWithQuestions } }, hasConfig) {
  const [now, live, asked] = [saved, savedWithLiveLines, savedWithQuestions].map((count) => percent(count, requests))
  show(
    'gain',
    requests > 0
      ? `Saved now: ${now}. With the settings that need no question: ${live}. If the answer to each question is yes: ${asked}.`
      : '',
  )
  // Redrawing would take away a setting that is being selected to copy.
  const isSelecting = !getSelection().isCollapsed && byId('advice').contains(getSelection().anchorNode)
  if (isSelecting || JSON.stringify(advice) === shownAdvice) return
  shownAdvice = JSON.stringify(advice)
  byId('no-advice').hidden = advice.length > 0
  byId('offer').hidden = !hasConfig || !advice.some(({ setting }) => setting)
  const items = advice.slice(0, MAX_ROWS).map((each) => {
    const { summary, fetches, example, setting, path, risk, confirm } = each
    const item = element('li', '')
    const cost = `That cost about ${counted(fetches, 'fetch')}, for example on ${example}.`
    item.append(element('strong', summary))
    if (example) item.append(element('p', fetches > 0 ? cost : `It was seen on ${example}.`))
    if (confirm) item.append(element('p', `Question: ${confirm}`, 'warn'))
    if (setting) item.append(element('pre', path ? `path: ${path}\n${setting}` : setting))
    item.append(element('p', setting ? `Risk: ${risk}` : risk, 'note'))
    return item
  })
  byId('advice').replaceChildren(...items)
}

async function copyConfig() {
  try {
    Object.assign(byId('config'), { textContent: await (await load('advice.yaml')).text(), hidden: false })
  } catch {
    return show('copied', 'The proxy did not answer.')
  }
  try {
    await navigator.clipboard.writeText(byId('config').textContent)
    show('copied', 'Copied. Its questions are commented out.')
  } catch {
    // Browsers allow that only on HTTPS and localhost.
    getSelection().selectAllChildren(byId('config'))
    show('copied', 'It is selected below, ready to copy.')
  }
}

async function refresh() {
  try {
    const [metrics, about, { routes }, { endpoints }, { flights }, advice] = await Promise.all([
      load('metrics').then((response) => response.text()),
      ...['about', 'routes', 'endpoints', 'flights', 'advice'].map(async (path) => (await load(path)).json()),
    ])
    showAbout(about)
    showFigures(readMetrics(metrics), routes)
    showEndpoints(endpoints)
    showDiffering(history.at(-1).differing)
    showChart()
    showFlights(flights)
    showAdvice(advice, about.hasAdvisedConfig)
    byId('login').hidden = true
    Object.assign(byId('status'), { hidden: false, className: '' })
  } catch (error) {
    if (error.status === 401) return askForToken()
    show('state', 'The proxy does not answer. Trying again.', 'bad')
    byId('status').className = 'stale'
  }
  clearTimeout(timer)
  timer = setTimeout(refresh, 1000)
}

function askForToken() {
  show('state', token ? 'That token was not accepted.' : 'Locked', '')
  byId('status').hidden = true
  byId('login').hidden = false
  byId('token').focus()
}

byId('login').addEventListener('submit', (event) => {
  event.preventDefault()
  token = byId('token')
    .value.trim()
    .replace(/[^ -~]/g, '?')
  byId('token').value = ''
  refresh()
})
byId('copy').addEventListener('click', copyConfig)
refresh()
