import type { Call, Work } from '../singleflight/call.js'
import type { Delivery, Waiter } from './waiter.js'

/** Waiters answered in one turn of the event loop. Between slices the process reads sockets and starts fetches. */
const SLICE = 256

/** Resolves a call, and answers its waiters in slices. One that has left by its turn is passed over. */
export function fanOut(call: Call<Delivery, Work, Waiter>, serve: Delivery, onDone?: () => void): void {
  const later: Waiter[] = []
  let served = 0
  call.resolve((waiter) => {
    if (served++ < SLICE) serve(waiter)
    else later.push(waiter)
  })
  const next = (start: number): void => {
    for (const waiter of later.slice(start, start + SLICE)) {
      try {
        if (!waiter.isSettled) serve(waiter)
      } catch (error) {
        waiter.reject(error)
      }
    }
    if (start + SLICE < later.length) setImmediate(next, start + SLICE)
    else onDone?.()
  }
  if (later.length > 0) setImmediate(next, 0)
  else onDone?.()
}
