// Paths and names come from clients. They reach the document through `textContent` alone.
const POINTS = 60
const MAX_ROWS = 25
const byId = (id) => document.getElementById(id)
const number = new Intl.NumberFormat('en')

/** In memory only: a reload asks again. */
let token = ''
let history = []
let shownAdvice = ''
let timer

function element(tag, text, className = '') {
  return Object.assign(document.createElement(tag), { textContent: text, className })
}

async function load(path) {
  const response = await fetch(path, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(5000),
  })
  if (!response.ok) throw Object.assign(new Error(`${path} answered ${response.status}`), { status: response.status })
  return response
}

function totalsOf(metrics) {
  const lines = metrics.split('\n')
  const sum = (name, label = '') =>
    lines
      .filter((line) => line.startsWith(`singleflight_${name}{`) && line.includes(label))
      .reduce((total, line) => total + Number(line.split(' ').at(-1)), 0)
  return {
    at: performance.now(),
    clients: sum('requests_total'),
    upstream: sum('upstream_requests_total'),
    saved: sum('duplicates_total') + sum('requests_total', 'outcome="held"'),
  }
}

function share(saved, clients) {
  return clients > 0 ? `${(Math.floor((1000 * saved) / clients) / 10).toFixed(1)}%` : '–'
}

function showTotals(now) {
  // A count that falls means that the proxy was restarted.
  if (now.clients < history.at(-1)?.clients) history = []
  history = [...history.slice(-POINTS), now]
  const [first] = history
  byId('saved-lately').textContent = share(now.saved - first.saved, now.clients - first.clients)
  byId('saved').textContent = share(now.saved, now.clients)
  byId('clients').textContent = number.format(now.clients)
  byId('upstream').textContent = number.format(now.upstream)
}

function showChart() {
  const ratesOf = (name) =>
    history.slice(1).map((point, i) => (1000 * (point[name] - history[i][name])) / (point.at - history[i].at))
  const [clients, upstream] = [ratesOf('clients'), ratesOf('upstream')]
  const peak = Math.max(0, ...clients, ...upstream)
  const step = 10 ** Math.floor(Math.log10(Math.max(peak, 1)))
  const top = Math.ceil((Math.max(peak, 1) * 1.1) / step) * step
  const pointsOf = (rates) => rates.map((rate, i) => `${POINTS - rates.length + i},${100 - (100 * rate) / top}`)
  byId('client-line').setAttribute('points', pointsOf(clients).join(' '))
  byId('upstream-line').setAttribute('points', pointsOf(upstream).join(' '))
  byId('gap').setAttribute('points', [...pointsOf(clients), ...pointsOf(upstream).reverse()].join(' '))
  byId('scale').textContent = peak > 0 ? `${number.format(top)}/s` : ''
  byId('quiet').hidden = peak > 0
}

function showFlights(flights) {
  byId('no-flights').hidden = flights.length > 0
  byId('flight-table').hidden = flights.length === 0
  const rows = flights.slice(0, MAX_ROWS).map(({ route, method, path, waiters, ageMs }) => {
    const row = element('tr', '')
    row.append(
      ...[route, method, path, number.format(waiters), `${number.format(ageMs)} ms`].map((text) => element('td', text)),
    )
    return row
  })
  byId('flights').replaceChildren(...rows)
}

function showAdvice(advice) {
  // Redrawing would take away a setting that is being selected to copy.
  const isSelecting = !getSelection().isCollapsed && byId('advice').contains(getSelection().anchorNode)
  if (isSelecting || JSON.stringify(advice) === shownAdvice) return
  shownAdvice = JSON.stringify(advice)
  byId('no-advice').hidden = advice.length > 0
  const evidence = { identical: 'were byte-identical', different: 'differed', unknown: 'have not been compared yet' }
  const items = advice.slice(0, MAX_ROWS).map(({ summary, fetches, route, example, responses, setting, risk }) => {
    const item = element('li', '')
    const cost = `About ${number.format(fetches)} fetches on route ${route}, as on ${example}.`
    item.append(element('strong', summary), element('p', `${cost} Sampled responses ${evidence[responses]}.`))
    if (setting) item.append(element('pre', setting))
    item.append(element('p', setting ? `Risk: ${risk}` : risk, 'note'))
    return item
  })
  byId('advice').replaceChildren(...items)
}

async function refresh() {
  try {
    const [flights, advice, metrics] = await Promise.all(['flights', 'advice', 'metrics'].map(load))
    showTotals(totalsOf(await metrics.text()))
    showChart()
    showFlights((await flights.json()).flights)
    showAdvice((await advice.json()).advice)
    byId('state').textContent = 'Live'
    byId('login').hidden = true
    byId('status').hidden = false
  } catch (error) {
    if (error.status === 401) return askForToken()
    byId('state').textContent = 'The proxy does not answer. Trying again.'
  }
  clearTimeout(timer)
  timer = setTimeout(refresh, 1000)
}

function askForToken() {
  byId('state').textContent = token ? 'That token was not accepted.' : 'Locked'
  byId('status').hidden = true
  byId('login').hidden = false
  byId('token').focus()
}

byId('login').addEventListener('submit', (event) => {
  event.preventDefault()
  token = byId('token')
    .value.trim()
    .replace(/[^!-~]/g, '?')
  byId('token').value = ''
  refresh()
})
refresh()
