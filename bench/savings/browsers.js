// Visitors in Chromium, each with a profile, an address, a language and analytics cookies of its own.
import { chromium } from 'playwright-core'
import { findTool } from '../../scripts/test-tools.js'
import { visitor } from './addresses.js'
import { startBalancer } from './balancer.js'
import { times } from './clients.js'

const VISITORS = 24
const LANGUAGES = ['en-US', 'en-GB', 'de-DE', 'fr-FR', 'ja-JP', 'pt-BR']
/** The first visitors sign in under these names. */
export const USERS = ['u1', 'u2', 'u3', 'u4']

export const languageOf = (i) => LANGUAGES[i % LANGUAGES.length]

export async function openVisitors(url) {
  const browser = await chromium.launch({ executablePath: findTool('chromium'), args: ['--disable-quic'] })
  const balancers = await Promise.all(times(VISITORS, (i) => startBalancer(visitor(i))))
  const pages = []
  for (let i = 0; i < VISITORS; i++) {
    // Without this rule Chromium goes straight to a loopback address.
    const proxy = { server: `http://127.0.0.1:${balancers[i].port}`, bypass: '<-loopback>' }
    const context = await browser.newContext({ locale: languageOf(i), proxy })
    const cookies = { _ga: `GA1.1.${1_000_000 + i}.1700000000`, _fbp: `fb.1.1700000000000.${2_000_000 + i}` }
    await context.addCookies(Object.entries(cookies).map(([name, value]) => ({ name, value, url })))
    pages.push(await context.newPage())
  }
  await Promise.all(pages.map((page) => page.goto(url)))
  const close = () => Promise.all([browser.close(), ...balancers.map(({ stop }) => stop())])
  return { pages, close }
}

/** Has these pages fetch JSON at the same moment. `url` may be a function of the page's index. */
export function fetchTogether(pages, url, options = {}) {
  const inPage = async ({ at, url, options }) => {
    await new Promise((resolve) => setTimeout(resolve, at - Date.now()))
    return (await fetch(url, options)).json()
  }
  // Each page must have its orders before the moment comes.
  const at = Date.now() + 25 * pages.length
  return Promise.all(pages.map((page, i) => page.evaluate(inPage, { at, url: url.call?.(null, i) ?? url, options })))
}
