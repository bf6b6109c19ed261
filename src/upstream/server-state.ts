// What requests have shown of one server. All routes to that server share it, whatever their base paths.
import { Silence } from './silence.js'

export class ServerState {
  readonly silence = new Silence()
  /** Whether the log last said that it hangs. */
  isLoggedAsHung = false
  /** Its answers of 502, 503 or 504, and its unanswered waits, in a row. It is absent until there is a first outcome. */
  failuresInARow: number | undefined
  /** How many good answers it must still give before its last failure is forgotten. */
  probation = 0
  /** When a request last went to it, or showed it to be down. */
  triedAt = 0
  /** Why requests have found it down. An answer clears this, and so does a check that passes. */
  fault: string | undefined

  markDown(now: number, fault: string): void {
    this.triedAt = now
    this.fault = fault
  }
}
