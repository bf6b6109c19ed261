// Limits the bytes of large bodies that one turn of the event loop moves.
//
// Node reads up to 2 MiB from each socket in a turn, and writes to each until the kernel takes no more. So a hundred
// large bodies that are ready together would keep every other request waiting for a quarter of a second.

const BYTES_A_TURN = 2 ** 20
/** Smaller chunks go uncounted, so that small responses neither pay for this nor wait behind large ones. */
const LARGE_CHUNK = 8 * 1024
/** Each moves at least one chunk before it can be stopped again. */
const RESUMED_A_TURN = 16

let moved = 0
let isTurnOpen = false
/** A paused stream adds nothing, so it is as long as there are bodies on their way. */
const waiting = new Set<() => void>()

/** Counts a chunk that has been moved. True says that its stream must pause, until `resume` runs in a later turn. */
export function mustPause(bytes: number, resume: () => void): boolean {
  if (bytes <= LARGE_CHUNK) return false
  moved += bytes
  openTurn()
  if (moved > BYTES_A_TURN) waiting.add(resume)
  return moved > BYTES_A_TURN
}

function openTurn(): void {
  if (!isTurnOpen) setImmediate(endTurn)
  isTurnOpen = true
}

function endTurn(): void {
  const due: Array<() => void> = []
  moved = 0
  isTurnOpen = false
  for (const resume of waiting) if (waiting.delete(resume) && due.push(resume) === RESUMED_A_TURN) break
  if (waiting.size > 0) openTurn()
  for (const resume of due) resume()
}
