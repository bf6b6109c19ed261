// Members that hang or restart.
import { get, post, trouble } from './events.js'

const pages = (start, step, more) =>
  Array.from({ length: 6 }, (_, i) => get(start + i * step, 'eve', `/a?page=${i}`, more))

export default {
  'a member that hangs gets no more requests while another is idle': {
    members: 2,
    events: [trouble(0, 'hang', 12_000, { member: 1 }), ...pages(10, 300)],
  },
  'an origin that hangs opens the breaker although waitTimeout ends each wait': {
    settings: { breakerFailures: 2, waitTimeout: '2s' },
    events: [trouble(0, 'hang', 20_000), ...pages(10, 2100)],
  },
  'a write waits for the only member to restart': {
    settings: { retries: 3 },
    events: [trouble(0, 'restart', 100), post(10, 'ann'), post(20, 'bob', '/a', { uploadTakes: 500 })],
  },
}
