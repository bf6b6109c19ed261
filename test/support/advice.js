// Shows a proxy some traffic, and asks for its advice.
import { expect } from 'vitest'
import { parse } from 'yaml'

/** Sends the requests so that they all overlap, and gives their results. Each is a path and options. */
export async function overlap({ proxy, origin }, requests, respond = (hit) => hit.answer('the same')) {
  origin.handler = undefined
  const [before, bypassed] = [origin.hits.length, await proxy.metric('requests_total', 'bypass')]
  const all = Promise.all(requests.map(([path, options]) => proxy.send(path, options)))
  // A request either waits in a flight, or has gone to the origin on its own.
  const settled = async () =>
    (await proxy.metric('waiters')) + origin.hits.length - before - (await proxy.metric('flights_active'))
  await expect.poll(async () => (await settled()) === requests.length && settled()).toBe(requests.length)
  origin.handler = respond
  for (const hit of origin.hits.slice(before)) if (!hit.res.headersSent) respond(hit)
  const results = await all
  return Object.assign(results, {
    fetches: origin.hits.length - before,
    bypassed: (await proxy.metric('requests_total', 'bypass')) - bypassed,
  })
}

/** Tests put "hush" in every value, none of which advice may repeat. */
export async function adviceOf(proxy) {
  const { text } = await proxy.admin('/advice')
  expect(text).not.toContain('hush')
  return JSON.parse(text).advice
}

export async function advisedConfigOf(proxy, includesAll = true) {
  const { text } = await proxy.admin(`/advice.yaml${includesAll ? '?all' : ''}`)
  expect(text).not.toContain('hush')
  return { text, config: parse(text) }
}

export const each = (count, request) => Array.from({ length: count }, (_, i) => request(i))
