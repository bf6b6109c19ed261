// The five checks. They are written from the docs, and know nothing of the source.
import { accounted } from './accounted.js'
import { delivered } from './delivered.js'
import { few } from './few.js'
import { annotate } from './record.js'
import { right } from './right.js'
import { soon } from './soon.js'

const CHECKS = { Right: right, Delivered: delivered, Soon: soon, Few: few, Accounted: accounted }

/** Each fault has a `name`, which is its check and its rule, and may have a `visit`, a `fetch` and a `detail`. */
export function faultsIn(history) {
  // A run in which the proxy threw may have ended early, and shows nothing else.
  if (history.errors.length > 0) return [{ name: 'Accounted: the proxy throws', detail: history.errors[0]?.stack }]
  annotate(history)
  return Object.entries(CHECKS).flatMap(([check, faultsOf]) =>
    [...faultsOf(history)].map((fault) => ({ ...fault, name: `${check}: ${fault.rule}` })),
  )
}
