import { expect, test } from 'vitest'
import { setup, startCommand } from '../support/setup.js'

test("the log names once a cookie that the origin sets and dropCookies removes, but not a balancer's", async () => {
  const { proxy, origin } = await setup(
    { dropCookies: ['_ga*', 'AWSALB'], leaderOnlyCookies: ['AWSALB'] },
    startCommand,
  )
  origin.handler = (hit) => hit.answer('', { 'set-cookie': `${hit.url.slice(1)}=hush` })
  for (const name of ['AWSALB', 'sid', '_gallery_session', '_gallery_session']) await proxy.send(`/${name}`)
  await proxy.stop()
  expect(proxy.logged(/dropCookies removes/).map(({ msg }) => msg)).toEqual([
    expect.stringMatching(/^the origin sets the cookie _gallery_session, /),
  ])
})
