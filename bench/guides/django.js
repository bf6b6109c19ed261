// Guests and members of a Django site. Members write notes, and some visitors sign in and out again.
import assert from 'node:assert/strict'
import { times } from '../savings/clients.js'
import { browser } from './clients.js'
import { startDjango } from './gunicorn.js'

const [MEMBERS, GUESTS, PASSERS] = [10, 100, 100]

async function signIn({ ask }, i) {
  const [, csrfmiddlewaretoken] = /name="csrfmiddlewaretoken" value="(\w+)"/.exec(await ask('/login'))
  const form = { csrfmiddlewaretoken, username: `user${i}`, password: `password${i}` }
  await ask('/login', { method: 'POST', form, status: 302 })
}

const post = ({ ask, cookies }, path, form) =>
  ask(path, { method: 'POST', form: { ...form, csrfmiddlewaretoken: cookies.get('csrftoken') }, status: 302 })

async function readNews({ ask, written = [] }, name) {
  const expected = [...written]
  const { user, notes, messages } = await ask('/news')
  assert.equal(user, name, `"${name}" got the news of "${user}".`)
  assert(
    [...notes, ...messages].every((text) => text.startsWith(`${name}:`)),
    `"${name}" got another's note.`,
  )
  assert(
    expected.every((text) => notes.includes(text)),
    'A member missed their own note.',
  )
}

async function open(context, base) {
  const { random, behind } = context
  const members = times(MEMBERS, (i) => ({ ...browser(context, i, base), written: [] }))
  const guests = times(GUESTS, (i) => browser(context, MEMBERS + i, base))
  await Promise.all(members.map(signIn))
  let [notes, passed] = [0, 0]

  const readStory = async ({ ask }, name) => {
    const story = random.between(1, 3)
    assert.deepEqual(await ask(`/stories/${story}`), { story, user: name })
  }
  const passThrough = async () => {
    const i = MEMBERS + GUESTS + (passed++ % PASSERS)
    const passer = browser(context, i, base)
    await readNews(passer, '')
    await signIn(passer, i)
    await readNews(passer, `user${i}`)
    const session = passer.cookies.get('sessionid')
    await post(passer, '/logout')
    await readNews(passer, '')
    // A session that has ended must not get the page that was held for it.
    passer.cookies.set('sessionid', session)
    await readNews(passer, '')
  }
  const visit = async () => {
    const [kind, i] = [random.next(), random.between(0, MEMBERS - 1)]
    const [member, name] = [members[i], `user${i}`]
    if (kind < 0.5) return readNews(random.pick(guests), '')
    if (kind < 0.7) return readStory(random.pick(guests), '')
    if (kind < 0.88) return readNews(member, name)
    if (kind < 0.95) return readStory(member, name)
    if (kind < 0.96) return passThrough()
    const text = `${name}:${++notes}`
    await post(member, '/notes', { text })
    member.written.push(text)
    await readNews(member, name)
  }
  const finish = () =>
    assert(
      behind.every(({ fetches }) => fetches > 50),
      'A server was left idle.',
    )
  return { visit, finish }
}

function siteBehind(guide, software, addresses, base = '') {
  const start = async () => {
    const { ports, stop } = await startDjango('news_site', addresses.length, { PREFIX: base })
    const origins = Object.fromEntries(addresses.map((address, i) => [address, ports[i]]))
    return { origins, stop, open: (context) => open(context, base) }
  }
  return { guide, software, rate: 80, start }
}

export const sidecar = siteBehind('A sidecar in Kubernetes', 'Django', ['localhost:3000'])
export const microcache = siteBehind('Instead of an nginx microcache', 'Django', ['localhost:3000'])
export const gateway = siteBehind(
  'An edge gateway',
  'two Django servers',
  ['localhost:3000', 'localhost:3001'],
  '/catalog',
)
