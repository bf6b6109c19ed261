// Tells a run as a story: its set-up, what happened at which millisecond, and what was wrong.
import { inspect } from 'node:util'
import { ZERO } from './world/world.js'

const SHOWN_HEADERS = ['if-none-match', 'if-modified-since', 'range', 'if-range', 'cache-control', 'cookie']
const show = (value) => inspect(value, { depth: null, breakLength: Number.POSITIVE_INFINITY, compact: true })
const named = (headers, names) =>
  names.flatMap((name) => (headers[name] ? ` [${name}: ${headers[name]}]` : [])).join('')

export function storyOf({ scenario, visits, fetches }, fault) {
  const { events, seed: _, ...setUp } = scenario
  const lines = []
  const add = (time, text) => time < Number.POSITIVE_INFINITY && lines.push([time - ZERO, text])
  const place = ({ process }) => (scenario.processes > 1 ? ` in process ${process}` : '')
  for (const { at, do: what, ...details } of events) if (what) add(at + ZERO, `${what} ${show(details)}`)
  for (const visit of visits) {
    const { id, by, method, target, headers, body = '', answer, event, how } = visit
    const upload = event.uploadTakes ? `, whose body takes ${event.uploadTakes} ms` : ''
    add(
      visit.sentAt,
      `request ${id}${place(visit)}: ${by} sends ${method} ${target} ${body.slice(0, 60)}`.trim() +
        named(headers, SHOWN_HEADERS) +
        upload,
    )
    const source = visit.source ? ` of fetch ${visit.source.serial}` : ''
    if (answer)
      add(
        visit.answeredAt,
        `request ${id} gets ${answer.status}${source}${named(answer.headers, ['cache-status', 'proxy-status'])}`,
      )
    if (how !== 'whole') add(visit.endedAt, how === 'cut' ? `request ${id} is cut off` : `request ${id} leaves`)
  }
  for (const fetch of fetches) {
    const { serial, visit, method, target, headers, response, how, luck, member } = fetch
    const to = scenario.members > 1 ? ` to member ${member}` : ''
    add(
      fetch.sentAt,
      `  fetch ${serial} sends request ${visit.id}${to}: ${method} ${target}${named(headers, SHOWN_HEADERS.slice(0, 2))}${luck ? `, with the luck "${luck}"` : ''}`,
    )
    const shown = ['cache-control', 'etag', 'vary', 'set-cookie', 'retry-after', 'location']
    if (fetch.headAt)
      add(
        fetch.headAt,
        `  fetch ${serial} gets ${response.status}${named(response.headers, shown)} ${response.once ?? ''}`.trimEnd(),
      )
    if (how !== 'complete' || fetch.endAt - fetch.headAt > 1) add(fetch.endAt, `  fetch ${serial} is ${how}`)
  }
  const parties = [fault?.visit && `request ${fault.visit.id}`, fault?.fetch && `fetch ${fault.fetch.serial}`].filter(
    Boolean,
  )
  const told = lines.sort(([a], [b]) => a - b).map(([time, text]) => `${`${Math.floor(time)}`.padStart(7)}  ${text}`)
  return [
    ...(fault
      ? [`${fault.name}${parties.length > 0 ? ` (${parties.join(', ')})` : ''}. ${fault.detail ?? ''}`.trim()]
      : []),
    ...Object.entries(setUp).map(([name, value]) => `  ${name}: ${show(value)}`),
    ...(told.length > 120 ? [...told.slice(0, 60), '      …', ...told.slice(-60)] : told),
  ].join('\n')
}
