// Steady traffic before real software: when its visits come, and what they cost the origin.
import { once } from 'node:events'
import { Agent, createServer, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'

export const DELAY = 50

/** Stands before the app as the network would, and counts what passes. */
export async function startCounter(port, delay = DELAY) {
  const counter = { fetches: 0, bytes: 0 }
  const agent = new Agent({ keepAlive: true })
  const server = createServer((req, res) => {
    counter.fetches++
    const { method, url: path, rawHeaders: headers } = req
    const onward = request({ host: '127.0.0.1', port, method, path, headers, agent }, async (answer) => {
      await sleep(delay)
      answer.on('data', ({ length }) => Object.assign(counter, { bytes: counter.bytes + length }))
      answer.pipe(res.writeHead(answer.statusCode, answer.rawHeaders))
    })
    req.pipe(onward.on('error', () => res.destroy()))
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return Object.assign(counter, { url: `127.0.0.1:${server.address().port}` })
}

/** Begins `rate` visits a second on average, whatever becomes of the earlier ones. Gives their results. */
export async function atRandomTimes({ rate, seconds }, random, visit) {
  const [start, visits] = [performance.now(), []]
  for (let at = 0; at < 1000 * seconds; at += (1000 / rate) * -Math.log(1 - random.next())) {
    if (start + at > performance.now()) await sleep(start + at - performance.now())
    visits.push(visit())
  }
  return Promise.all(visits)
}
