// Chromium before Django under gunicorn. Its answers have Vary: Cookie, and its links carry campaign parameters.
import { fileURLToPath } from 'node:url'
import { freePort } from '../../test/support/client.js'
import { ALL_CORES, start } from '../processes.js'
import { fetchTogether, languageOf, openVisitors, USERS } from './browsers.js'

async function signIn(page, url, user) {
  await page.goto(`${url}/login`)
  await page.fill('[name=user]', user)
  await page.click('button')
  await page.waitForURL(`${url}/`)
}

export const django = {
  name: 'Chromium with analytics cookies, Django',
  tag: 'get',
  async start() {
    const port = await freePort()
    const folder = fileURLToPath(new URL('.', import.meta.url))
    const args = ['--chdir', folder, '--bind', `127.0.0.1:${port}`, '--threads', '8', 'django_site']
    const program = start(ALL_CORES, 'gunicorn', args, { PYTHONDONTWRITEBYTECODE: '1' })
    await program.listensOn(port)
    const open = async (url) => {
      const { pages, close } = await openVisitors(url)
      await Promise.all(USERS.map((user, i) => signIn(pages[i], url, user)))
      const burst = async () =>
        (await fetchTogether(pages, (i) => `/headlines?utm_source=mail${i % 4}`)).map((got, i) => ({
          got,
          expected: { headline: 'Rain', user: USERS[i] ?? null },
          language: languageOf(i),
        }))
      return { close, burst }
    }
    return { port, open, stop: program.stop }
  },
}
