let due: Array<() => void> = []

/**
 * As `setImmediate`, but a step that another adds still runs in this turn of the event loop. So what is gathered in
 * several stages, as requests into claims and those into a message, loses no turn at each. A step must not throw.
 */
export function atEndOfTurn(step: () => void): void {
  if (due.push(step) === 1) setImmediate(runDue)
}

function runDue(): void {
  try {
    for (let i = 0; i < due.length; i++) due[i]?.()
  } finally {
    due = []
  }
}
