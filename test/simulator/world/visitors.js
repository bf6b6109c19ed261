// Clients, behind the `Client` seam. They keep cookies and validators as browsers do, and may leave or stall.
import { Readable } from 'node:stream'
import { resourceOf } from './app.js'
import { headersOf } from './members.js'
import { personOf } from './people.js'

/** Nobody waits longer than this, so that every run ends. */
const MOST_PATIENCE = 70_000

export class Visitors {
  #world
  #jars = new Map()
  /** By person and target, the validators of the response that the person has. */
  #copies = new Map()

  constructor(world) {
    this.#world = world
  }

  send(event) {
    const { clock, history, processes } = this.#world
    const { by, method = 'GET', target, body } = event
    const process = processes[(event.process ?? 0) % processes.length]
    const id = history.visits.length
    const headers = { ...this.#headersFor(event), 'x-request-id': `request-${id}` }
    const { address } = personOf(by)
    const visit = { id, event, by, address, method, target, headers, body, process: process.index, sentAt: clock.now() }
    history.visits.push(visit)
    clock.after(process.readyAt - clock.now(), process, () => this.#arrive(visit, process))
  }

  #headersFor({ by, target, body, revalidates, headers }) {
    const person = personOf(by)
    const cookies = Object.entries({ ...person.cookies, ...this.#jars.get(by) })
    const { etag, 'last-modified': date } = (revalidates && this.#copies.get(`${by} ${target}`)) || {}
    const validators = headers?.range
      ? etag && { 'if-range': etag }
      : { ...(etag && { 'if-none-match': etag }), ...(date && { 'if-modified-since': date }) }
    return {
      host: 'shop.test',
      'user-agent': person.agent,
      ...person.headers,
      ...(cookies.length > 0 && { cookie: cookies.map((pair) => pair.join('=')).join('; ') }),
      ...(body && { 'content-type': body.startsWith('{') ? 'application/json' : 'text/plain' }),
      ...(body && { 'content-length': `${body.length}` }),
      ...validators,
      ...headers,
    }
  }

  #arrive(visit, process) {
    const { clock, scenario } = this.#world
    const { event, body } = visit
    const client = new Client(this.#world, visit, process, () => this.#remember(visit))
    const upload = body && new Readable({ read() {} })
    const finish = (rest) => {
      visit.wholeAt = clock.now()
      for (const part of upload ? [rest, null] : []) upload.push(part)
    }
    Object.assign(visit, { arrivedAt: clock.now(), config: process.config })
    if (upload && event.uploadTakes) {
      upload.push(body.slice(0, 1))
      client.later(event.uploadTakes, () => finish(body.slice(1)))
    } else finish(body)
    client.later(event.leavesAfter ?? scenario.patience ?? MOST_PATIENCE, () => client.close('left'))
    client.whenClosed(() => this.#release(visit))
    process.serve(visit, client, upload)
  }

  /** Whoever was given a lock may give it back at once. */
  #release({ by, target, process, answer }) {
    const habits = this.#world.scenario.resources?.[resourceOf(target)]
    if (habits?.isReleased && answer?.body.includes('the lock'))
      this.send({ by, process, method: 'PUT', target: '/unlock' })
  }

  #remember({ by, target, answer: { status, headers } }) {
    const [, sid] = /^sid=(.*)/.exec(headers['set-cookie'] ?? '') ?? []
    if (sid) this.#jars.set(by, { sid })
    if (status === 200) this.#copies.set(`${by} ${target}`, headers)
  }
}

/** As the command's responder, it tells its watcher when it closes, whatever the cause. */
class Client {
  watcher
  edits
  isClosed = false
  isBacklogged = false
  #world
  #visit
  #process
  #onAnswer
  #whenClosed = []
  #timers = []
  /** What to do when a client that stalls reads again. It is null while nothing waits, and undefined once it reads. */
  #onReading

  constructor(world, visit, process, onAnswer) {
    this.#world = world
    this.#visit = visit
    this.#process = process
    this.#onAnswer = onAnswer
  }

  /** Runs in its process, unless it has closed by then. */
  later(delay, run) {
    this.#timers.push(this.#world.clock.after(delay, this.#process, run))
  }

  whenClosed(run) {
    if (this.isClosed) run()
    else this.#whenClosed.push(run)
  }

  send(head, body) {
    this.open(head)
    const isTaken = this.write(body)
    this.end()
    return isTaken
  }

  open(given) {
    const visit = this.#visit
    if (visit.answer) throw new Error(`Request ${visit.id} is answered twice.`)
    if (this.isClosed) return
    const owing = this.#world.product.withOwedCookies(given, this.owedCookies)
    const head = this.edits?.apply(owing) ?? owing
    visit.answeredAt = this.#world.clock.now()
    visit.answer = { status: head.status, headers: headersOf(head.headers), body: '' }
    this.#onAnswer()
    if (!visit.event.stallsFor) return
    this.#onReading = null
    this.later(visit.event.stallsFor, () => {
      const proceed = this.#onReading
      this.#onReading = undefined
      proceed?.()
    })
  }

  write(chunk, onSent) {
    if (this.isClosed) return false
    if (this.#visit.method !== 'HEAD') this.#visit.answer.body += chunk.toString('latin1')
    onSent?.()
    if (this.#onReading === undefined) return true
    this.#onReading = () => this.watcher?.onDrain?.()
    return false
  }

  end() {
    if (this.#onReading === undefined) this.#closeSoon('whole')
    else this.#onReading = () => this.close('whole')
  }

  cut() {
    this.#closeSoon('cut')
  }

  fail(failure, cacheStatus) {
    if (this.#visit.answer) return this.cut()
    const { head, body } = this.#world.product.problemOf(failure, cacheStatus)
    this.send(head, body)
  }

  close(how) {
    if (this.isClosed) return
    this.isClosed = true
    this.#visit.how ??= how
    this.#visit.endedAt = this.#world.clock.now()
    for (const timer of this.#timers) timer.clear()
    this.watcher?.onGone()
    for (const run of this.#whenClosed) run()
  }

  #closeSoon(how) {
    this.#visit.how ??= how
    process.nextTick(() => this.close(how))
  }
}
