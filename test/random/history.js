// Judges what clients saw of versioned registers. It knows nothing of the proxy.
//
// An operation has a `client`, a `register`, the `version` that it wrote or read, and the times `from` and `to` between
// which it was open. A write has `isWrite`. Versions are the origin's own order of writes.

/** Pairs each operation with the newest of those that had ended before it began. */
function withFloors(operations, earlierOnes) {
  const ended = earlierOnes.toSorted((a, b) => a.to - b.to)
  let [at, floor] = [0, undefined]
  return operations
    .toSorted((a, b) => a.from - b.from)
    .map((operation) => {
      for (; ended[at]?.to < operation.from; at++) if (!floor || ended[at].version > floor.version) floor = ended[at]
      return { operation, floor }
    })
    .filter(({ floor }) => floor)
}

function groupsOf(history, keyOf) {
  const groups = new Map()
  for (const each of history) (groups.get(keyOf(each)) ?? groups.set(keyOf(each), []).get(keyOf(each))).push(each)
  return [...groups.values()]
}

const isRead = ({ isWrite }) => !isWrite
const behind = (broken) => (pair) => ({ broken, ...pair })

/** No read may be older than a write that ended before it, among the operations that have one key. */
export function readsBehindWrites(history, keyOf, broken) {
  return groupsOf(history, (each) => `${each.register} ${keyOf(each)}`)
    .flatMap((group) =>
      withFloors(
        group.filter(isRead),
        group.filter(({ isWrite }) => isWrite),
      ),
    )
    .filter(({ operation, floor }) => operation.version < floor.version)
    .map(behind(broken))
}

/** With the order of writes given, a history is linearizable exactly if that order never goes against real time. */
export function notLinearizable(history) {
  return groupsOf(history, ({ register }) => register)
    .flatMap((group) => withFloors(group, group))
    .filter(({ operation, floor }) => operation.version < floor.version + Number(operation.isWrite === true))
    .map(behind('not linearizable'))
}
