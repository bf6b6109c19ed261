// The origin's servers, as a process reaches them through the `Transport` seam. They hang, restart and fail.

const NETWORK = 1

export function headersOf(list) {
  const headers = {}
  for (let i = 0; i < list.length; i += 2) {
    const name = list[i].toLowerCase()
    headers[name] = name in headers ? `${headers[name]}, ${list[i + 1]}` : list[i + 1]
  }
  return headers
}

/** A request as the app reads it. */
export function appRequestOf({ method, target, headers, body, address }) {
  const [path, search] = target.split('?')
  const call = body?.startsWith('{') ? JSON.parse(body) : undefined
  const isReadByPost = call && !call.query?.startsWith('mutation') && call.method !== 'send'
  const isWrite = !['GET', 'HEAD', 'QUERY'].includes(method) && !isReadByPost
  const query = search ? Object.fromEntries(search.split('&').map((pair) => pair.split('='))) : {}
  return { method, target, path, query, headers, address, call, isWrite }
}

export class Members {
  #world
  #troubles = []
  #open = new Set()

  constructor(world) {
    this.#world = world
  }

  /** `how` is `hang`, `restart` or `fail`. Without a `member` it befalls all, and `only` names the one client that it hits. */
  beginTrouble(trouble) {
    const until = this.#world.clock.now() + trouble.lasts
    this.#troubles.push({ ...trouble, until })
    for (const exchange of this.#open)
      if (trouble.how === 'restart' && (trouble.member ?? exchange.record.member) === exchange.record.member)
        exchange.reset()
  }

  troubleAt({ member }, address) {
    const now = this.#world.clock.now()
    return this.#troubles.find(
      (each) => each.until > now && (each.member ?? member) === member && (each.only ?? address) === address,
    )
  }

  transportTo(url, process) {
    const member = Number(/\d+/.exec(url)[0])
    const send = (outbound, route, handler) => {
      const exchange = new Exchange(this.#world, { process, member }, outbound, route, handler)
      this.#open.add(exchange)
      exchange.onOver = () => this.#open.delete(exchange)
      return exchange
    }
    return { send, close() {} }
  }
}

/** One attempt, from the request's leaving to the end of its response. */
class Exchange {
  wasSent = false
  isOnReusedConnection = false
  mayHaveBeenStale = false
  #world
  #handler
  #process
  #isPaused = false
  #isDead = false
  /** What has come from the origin, and the process has yet to read. */
  #unread = []

  constructor(world, { process, member }, { request, fields, upload }, route, handler) {
    const { product, clock, history } = world
    const headers = headersOf(product.headersFor(request, fields, route))
    const visit = history.visits[Number(headers['x-request-id'].slice('request-'.length))]
    const target = product.upstreamTarget(route, '', request.target)
    const hasBody = upload || request.body?.length > 0
    const sent = { method: request.method, target, headers, body: hasBody ? visit.body : undefined }
    this.#world = world
    this.#handler = handler
    this.#process = process
    this.record = {
      ...appRequestOf({ ...sent, address: headers['x-forwarded-for'] }),
      ...{ serial: history.fetches.length, process: process.index, member, visit, sentAt: clock.now() },
    }
    history.fetches.push(this.record)
    if (world.members.troubleAt(this.record, visit.address)?.how === 'restart') {
      this.#deliver(() => this.#fail('ECONNREFUSED'))
      return
    }
    this.wasSent = this.record.wasSent = true
    const arrive = () => clock.after(NETWORK, undefined, () => this.#arrive())
    if (upload) upload.on('end', arrive).resume()
    else arrive()
  }

  pause() {
    this.#isPaused = true
    this.record.wasPaused = true
  }

  resume() {
    this.#isPaused = false
    this.#world.clock.after(0, this.#process, () => this.#read())
  }

  abort() {
    this.#finish('aborted')
  }

  reset() {
    this.#deliver(() => this.#fail('ECONNRESET'))
    this.#isDead = true
  }

  #arrive() {
    const { app, clock, members } = this.#world
    const { record } = this
    const { luck, pace = 1 } = record.visit.event
    const isFirst = record.path !== '/scope' && !record.visit.hasBeenTried
    record.visit.hasBeenTried ||= isFirst
    record.luck = isFirst ? luck : undefined
    const trouble = members.troubleAt(record, record.address)
    if (record.luck === 'hang' || (trouble?.how === 'hang' && !trouble.recovers)) return
    if (trouble?.how === 'hang') return clock.after(trouble.until - clock.now() + 1, undefined, () => this.#arrive())
    if (trouble?.how === 'fail') return this.#respond(this.#errorOf(trouble), 5)
    const habits = app.habitsOf(record.path)
    // A job takes longer to hand out than to say that there is none.
    const isSlow = record.luck === 'slow' || (habits.kind === 'queue' && app.hasJob(record.path))
    const latency = Math.round((habits.latency ?? 100) * pace * (isSlow ? 12 : 1))
    if (record.luck === 'reset') return clock.after(latency, undefined, () => this.reset())
    if (habits.kind === 'poll' && record.query.wait) return this.#poll(clock.now() + 1000 * record.query.wait)
    if (habits.readsLast) return clock.after(latency, undefined, () => this.#handle(0))
    this.#handle(latency)
  }

  #poll(until) {
    const { app, clock } = this.#world
    const now = clock.now()
    const hasNews = app.versionAt(this.record.path, now).version > Number(this.record.query.since)
    if (hasNews || now >= until) this.#handle(5)
    else if (!this.record.how) clock.after(100, undefined, () => this.#poll(until))
  }

  #handle(latency) {
    const { app, clock } = this.#world
    if (this.record.how || this.#isDead) return
    this.record.handledAt = clock.now()
    this.#respond(app.handle(this.record, this.record.handledAt, this.record.serial), latency)
  }

  #errorOf({ status, retryAfter, inheritsLifetime, only }) {
    const { app, clock } = this.#world
    const { record } = this
    const { expires: _, ...lifetime } = (inheritsLifetime && app.habitsOf(record.path).lifetime) || {}
    const headers = { ...lifetime, ...(retryAfter && { 'retry-after': `${retryAfter}` }) }
    record.handledAt = clock.now()
    const all = app.withCommonHeaders(headers, record, record.handledAt, record.serial)
    return { status, headers: all, body: 'something broke', isFor: only }
  }

  #respond(response, latency) {
    const { app, clock, product } = this.#world
    const { record } = this
    const { isChunked, pieces = 1, gap = 0 } = response.status < 300 && !record.isWrite ? app.habitsOf(record.path) : {}
    const hasNoLength = response.status === 304 || response.status === 204
    const framing = isChunked ? { 'transfer-encoding': 'chunked' } : { 'content-length': `${response.body.length}` }
    const fields = product.Fields.from(Object.entries({ ...response.headers, ...(!hasNoLength && framing) }).flat())
    const head = product.parseResponseHead(record.method, response.status, undefined, fields)
    const body = Buffer.from(head.hasBody ? response.body : '')
    const count = body.length > 0 ? pieces : 1
    const size = Math.ceil(body.length / count)
    record.response = response
    const sendPiece = (i) => {
      const [piece, isLast] = [body.subarray(i * size, (i + 1) * size), i === count - 1]
      const breaks = isLast && body.length > 0 && (record.luck === 'cut' || record.luck === 'stall')
      const steps = [
        i === 0 && (() => this.#takeHead(head)),
        !breaks && piece.length > 0 && (() => this.#handler.onData(piece)),
        !breaks && isLast && (() => this.#finish('complete') && this.#handler.onEnd(undefined)),
      ].filter(Boolean)
      if (this.#world.scenario.app?.hasSmallPackets) for (const step of steps) this.#deliver(step)
      else this.#deliver(...steps)
      if (breaks && record.luck === 'cut') clock.after(NETWORK, undefined, () => this.reset())
      if (!isLast) clock.after(gap, undefined, () => sendPiece(i + 1))
    }
    clock.after(latency, undefined, () => sendPiece(0))
  }

  #takeHead(head) {
    this.record.headAt = this.#world.clock.now()
    this.#handler.onHead(head)
  }

  /** Steps that are delivered together come in one read. */
  #deliver(...steps) {
    if (this.#isDead || this.record.how) return
    this.#world.clock.after(NETWORK, this.#process, () => {
      this.#unread.push(steps)
      this.#read()
    })
  }

  #read() {
    while (this.#unread.length > 0 && !this.#isPaused)
      for (const step of this.#unread.shift()) if (!this.record.how) step()
  }

  #fail(code) {
    const error = Object.assign(new Error(code), { code })
    this.#finish('failed')
    this.#handler.onFailure(this.#world.product.failureOf(error, this.record.headAt !== undefined))
  }

  #finish(how) {
    if (this.record.how) return false
    Object.assign(this.record, { how, endAt: this.#world.clock.now() })
    this.onOver()
    return true
  }
}
