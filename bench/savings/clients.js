export const CLIENTS = 30

export const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

/** As answers to check, of which one is wrong for each write that was lost or repeated. */
export const arrivals = (sent, arrived) =>
  times(Math.max(sent, arrived), (i) => ({ got: i < arrived, expected: i < sent }))

/** Has every client write at the same moment. `count` gives how many writes the server has had so far. */
export async function writeTogether(clients, write, count) {
  const before = await count()
  await Promise.all(clients.map(write))
  return arrivals(clients.length, (await count()) - before)
}
