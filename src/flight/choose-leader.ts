import type { Read } from './route.js'
import type { Waiter } from './waiter.js'

/** Orders waiters so that the one least like a refused leader comes first, and so leads the second flight. */
export function unlikeFirst(waiters: readonly Waiter[], refused: Read): Waiter[] {
  const { head } = refused.request
  const differences = ({ read }: Waiter): number => {
    const other = read.request.head
    const differsIn = (name: string): number => Number(other.fields.get(name) !== head.fields.get(name))
    return 4 * Number(other.address !== head.address) + 2 * differsIn('user-agent') + differsIn('referer')
  }
  return waiters
    .map((waiter) => ({ waiter, score: differences(waiter) }))
    .sort((a, b) => b.score - a.score)
    .map(({ waiter }) => waiter)
}
