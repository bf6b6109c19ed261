let due: Array<() => void> = []

/**
 * As `setImmediate`, but a step that another adds still runs in this turn of the event loop. So what is gathered in
 * several stages, as requests into claims and those into a message, loses no turn at each.
 */
export function atEndOfTurn(step: () => void): void {
  if (due.push(step) === 1) setImmediate(runDue)
}

function runDue(): void {
  let done = 0
  try {
    while (done < due.length) due[done++]?.()
  } finally {
    due = due.slice(done)
    // A host program may live on after an uncaught exception.
    if (due.length > 0) setImmediate(runDue)
  }
}
