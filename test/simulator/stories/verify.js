// Under verify, an answer that the origin gave once goes to one client.
import { get } from './events.js'

export default {
  'a witness that follows one which hung is too late to agree': {
    settings: { auto: true },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'eve'), get(1100, 'eve', '/a', { luck: 'hang' }), get(1200, 'eve'), get(1300, 'eve')],
  },
}
