// Virtual time. While it is installed, the global timers, both clocks and Math.random are its own.
//
// Every timer belongs to the simulated process that set it, so that one process can freeze while the others go on.
// Libraries of fake timers have no such notion. Promises and `process.nextTick` stay real, and run after each timer.
import { syncBuiltinESMExports } from 'node:module'
import promisedTimers from 'node:timers/promises'
import TinyQueue from 'tinyqueue'

const realSetImmediate = setImmediate
const RealDate = Date
/** The date at which every run begins. */
export const EPOCH = Date.UTC(2030, 0, 1)
/** Runs do not begin at 0, which no process that serves requests ever reads from its clock. */
export const START = 1000
/** Each reading moves the clock on by this much, since no two things happen at the same time. */
const INSTANT = 1e-6
/** How many timers run in one turn of the real event loop. */
const BATCH = 128

class Timer {
  #clock
  #delay
  /** Its place in the queue, while it is pending. */
  entry

  constructor(clock, owner, callback, delay, repeats) {
    this.#clock = clock
    this.#delay = delay
    Object.assign(this, { owner, callback, repeats, isCleared: false })
    this.refresh()
  }

  refresh() {
    if (!this.isCleared) this.entry = this.#clock.enqueue(this, this.#delay)
    return this
  }

  clear() {
    this.isCleared = true
    this.entry = undefined
  }

  unref() {
    return this
  }
}

export class Clock {
  /** The process whose code is running, or undefined for the world around the proxy. */
  owner
  #time = START
  #readings = 0
  #serial = 0
  /** From then on every reading throws, which ends the loop, and no more timers run. */
  #isStuck = false
  #queue = new TinyQueue([], (a, b) => a.at - b.at || a.rank - b.rank || a.serial - b.serial)

  now() {
    this.#isStuck ||= ++this.#readings * INSTANT > 0.2
    if (!this.#isStuck) return this.#time + this.#readings * INSTANT
    throw new Error('The proxy goes round in a loop while no time passes.')
  }

  /** Runs `callback` after whole milliseconds, as code of the process `owner`. It waits while that is frozen. */
  after(delay, owner, callback) {
    return new Timer(this, owner, callback, Math.max(0, Math.round(delay)), false)
  }

  enqueue(timer, delay) {
    // What a process puts off with setImmediate comes before anything else that is due at the same time.
    const entry = { timer, at: this.#time + Math.max(0, delay), rank: delay < 0 ? 0 : 1, serial: this.#serial++ }
    this.#queue.push(entry)
    return entry
  }

  /** The timers that processes have left pending. */
  get pending() {
    return this.#queue.data
      .filter((entry) => entry.timer.entry === entry && entry.timer.owner)
      .map(({ timer }) => timer)
  }

  /** Gives the function that puts everything back. */
  install(random) {
    const clock = this
    const set = (repeats) => {
      return (callback, delay, ...args) => {
        const run = args.length > 0 ? () => callback(...args) : callback
        return new Timer(this, this.owner, run, Math.max(1, Math.trunc(delay) || 0), repeats)
      }
    }
    const clear = (timer) => timer?.clear()
    const soon = (callback, ...args) => new Timer(this, this.owner, () => callback(...args), -1, false)
    class VirtualDate extends RealDate {
      static now = () => EPOCH + clock.#time
    }
    const replacements = [
      [globalThis, { setTimeout: set(false), setInterval: set(true), clearTimeout: clear, clearInterval: clear }],
      [globalThis, { setImmediate: soon, Date: VirtualDate }],
      [promisedTimers, { setImmediate: () => new Promise((resolve) => soon(resolve)) }],
      [performance, { now: () => this.now() }],
      [Math, { random }],
    ]
    const originals = replacements.map(([target, values]) => {
      return [target, Object.fromEntries(Object.keys(values).map((name) => [name, target[name]]))]
    })
    const apply = (list) => {
      for (const [target, values] of list) Object.assign(target, values)
      syncBuiltinESMExports()
    }
    apply(replacements)
    return () => apply(originals)
  }

  /** Runs timers until none is left before `end`. `onError` gets what one of them throws. */
  runUntil(end, onError) {
    return new Promise((resolve) => {
      let isOver = false
      const step = (isLast) => {
        try {
          isOver ||= this.#isStuck || !this.#runNext(end)
        } catch (error) {
          onError(error)
        }
        if (isLast) isOver ? resolve() : runBatch()
      }
      // Node runs all promise callbacks between any two of these.
      const runBatch = () => {
        for (let i = 1; i <= BATCH; i++) realSetImmediate(step, i === BATCH)
      }
      runBatch()
    })
  }

  #runNext(end) {
    for (let entry = this.#queue.peek(); entry && entry.at <= end; entry = this.#queue.peek()) {
      const { timer, at } = this.#queue.pop()
      if (timer.entry !== entry) continue
      this.#moveTo(at)
      if (timer.owner?.frozenUntil > at) {
        // Their order stays as it was, also through a second freeze.
        timer.entry = { ...entry, at: timer.owner.frozenUntil, rank: entry.rank < 0 ? entry.rank : -1 / at }
        this.#queue.push(timer.entry)
        continue
      }
      timer.entry = undefined
      if (timer.repeats) timer.refresh()
      this.owner = timer.owner
      timer.callback()
      return true
    }
    this.#moveTo(end)
    return false
  }

  #moveTo(time) {
    if (time > this.#time) [this.#time, this.#readings] = [time, 0]
  }
}
