// What lies between processes: pipes to the product's own primary, or a model of Redis behind the `Backend` seam.
// Messages keep their order. They come late while a process is `delayed`, and are lost while it is `cut off` from Redis.
import { EventEmitter } from 'node:events'

const LEASE_TIME = 2000

/** One direction of a connection of `process`, which ends at `receiver`: that process, or undefined for the other side. */
function wire(clock, process, receiver) {
  let last = 0
  return (run) => {
    const now = Math.floor(clock.now())
    last = Math.max(last, now + (now < process.delay.until ? process.delay.by : 1))
    clock.after(last - now, receiver, run)
  }
}

export function primaryFor({ clock, product }) {
  const broker = new product.PrimaryBroker()
  return (process) => {
    const [worker, primary] = [new EventEmitter(), new EventEmitter()]
    const [up, down] = [wire(clock, process, undefined), wire(clock, process, process)]
    worker.send = (message) => up(() => primary.emit('message', message))
    primary.send = (message) => down(() => worker.emit('message', message))
    broker.attach(primary)
    process.onKilled = () => primary.emit('disconnect')
    return new product.PrimaryBackend(worker, process.id)
  }
}

export function redisFor({ clock, product, processes }) {
  const rates = new Map()
  const leases = new Map()
  const subscribers = new Map()

  const take = ([name, key, holder, replacing]) => {
    const now = clock.now()
    const lease = leases.get(key)?.until > now ? leases.get(key) : undefined
    if (name === 'keep' && (!lease || lease.holder.endsWith('+') || `${lease.holder}+` === holder))
      leases.set(key, { holder, since: now, until: now + replacing })
    if (name === 'keep') return []
    if (name === 'claim' && lease && lease.holder !== replacing)
      return [lease.holder === holder ? null : { holder: lease.holder, age: now - lease.since }]
    if (name === 'claim') leases.set(key, { holder, since: now, until: now + LEASE_TIME })
    else if (lease?.holder === holder) lease.until = name === 'renew' ? now + LEASE_TIME : 0
    return name === 'claim' ? [null] : []
  }
  const publish = (ids, message) => ids.filter((id) => subscribers.get(id)?.(message)).length

  return (process) => {
    const [up, down] = [wire(clock, process, undefined), wire(clock, process, process)]
    const isCutOff = () => clock.now() < process.cutOffUntil
    const call = (command) =>
      new Promise((resolve, reject) => {
        up(() => {
          const result = isCutOff() ? undefined : { value: command() }
          down(() => (result && !isCutOff() ? resolve(result.value) : reject(new Error('Connection is closed.'))))
        })
      })
    const send = (ids, message) => call(() => publish(ids, message))
    process.onKilled = () => subscribers.delete(process.id)
    return {
      name: 'redis',
      processes: processes.length,
      takePermits: (key, request) =>
        call(() =>
          rates
            .set(key, rates.get(key) ?? new product.RateLog())
            .get(key)
            .take(clock.now(), request),
        ),
      patience: 200,
      async open(inbox) {
        process.onCutOff = () => inbox.onLost(new Error('Connection is closed.'))
        subscribers.set(process.id, (message) => {
          if (!isCutOff()) down(() => isCutOff() || inbox.onMessage(message))
          return !isCutOff()
        })
      },
      probe: () => call(() => {}),
      lease: (steps) => call(() => steps.flatMap(take)),
      broadcast: (message) => call(() => publish([...subscribers.keys()], message)),
      send,
      post: send,
      sendLarge: send,
      close: () => subscribers.delete(process.id),
    }
  }
}
