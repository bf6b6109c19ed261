// Many plain requests over a few connections.
import { Agent } from 'node:http'

/** Each function of `i` gives a path and options. */
export async function walk({ send }, count, requestOf, lanes = 16, agent = new Agent({ keepAlive: true })) {
  let next = 0
  const lane = async () => {
    while (next < count) {
      const [path, options] = requestOf(next++)
      await send(path, { ...options, agent })
    }
  }
  await Promise.all(Array.from({ length: lanes }, lane))
  agent.destroy()
}
