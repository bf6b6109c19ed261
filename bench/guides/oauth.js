// Services of two accounts get tokens from Django OAuth Toolkit, and call a mock API with stripe-node.
// nginx stands before both, and refuses more than the guide's ten requests a second.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { freePort } from '../../test/support/client.js'
import { startNginx } from '../origins.js'
import { ALL_CORES } from '../processes.js'
import { times } from '../savings/clients.js'
import { installPackages } from '../savings/packages.js'
import { PYTHON, startDjango } from './gunicorn.js'

const ACCOUNTS = ['shop', 'billing']
const [SERVICES, PRICES] = [6, 10]

async function startLimiter(origin) {
  const port = await freePort()
  const program = startNginx(
    ALL_CORES,
    `limiter-${port}`,
    `limit_req_zone all zone=api:1m rate=10r/s; limit_req_status 429;
     server { listen 127.0.0.1:${port};
       location / { limit_req zone=api burst=10 nodelay; proxy_pass http://127.0.0.1:${origin}; } }`,
  )
  await program.listensOn(port)
  return { port, stop: program.stop }
}

async function open({ url, fetchAs, random }, Stripe) {
  const askForToken = (i, account, secret) =>
    fetchAs(i)(`${url}/oauth/token`, {
      method: 'POST',
      headers: { authorization: `Basic ${btoa(`${account}:${secret}`)}` },
      body: new URLSearchParams({ grant_type: 'client_credentials' }),
    })
  const boot = async (i) => {
    const account = ACCOUNTS[i % ACCOUNTS.length]
    const answer = await askForToken(i, account, `${account}-secret`)
    assert.equal(answer.status, 200, `A right secret got ${answer.status}.`)
    const { hostname: host, port } = new URL(url)
    const httpClient = Stripe.createFetchHttpClient(fetchAs(i))
    const options = { host, port, protocol: 'http', httpClient, maxNetworkRetries: 0 }
    return { account, sdk: new Stripe((await answer.json()).access_token, options) }
  }
  const services = await Promise.all(times(SERVICES, boot))
  let written = 0

  const visit = async () => {
    const [kind, i] = [random.next(), random.between(0, SERVICES - 1)]
    const { account, sdk } = services[i]
    if (kind < 0.94) {
      const id = `price_${random.between(1, PRICES)}`
      return assert.deepEqual({ ...(await sdk.prices.retrieve(id)) }, { id, account, name: null, told: [] })
    }
    if (kind < 0.95)
      return assert.equal((await askForToken(i, account, 'wrong')).status, 401, 'A wrong secret was taken.')
    if (kind < 0.98) return Object.assign(services[i], await boot(i))
    const [id, name] = [`cus_${++written}`, `Customer ${written}`]
    await sdk.customers.retrieve(id)
    await sdk.customers.update(id, { name })
    assert.equal((await sdk.customers.retrieve(id)).name, name, 'A service missed its own write.')
  }
  return { visit }
}

export const oauth = {
  guide: 'Before a rate-limited API',
  software: 'Django OAuth Toolkit, stripe-node, a mock API',
  rate: 40,
  // It has no command by which the benchmark could find and install it.
  lacks: () =>
    spawnSync(PYTHON, ['-c', 'import oauth2_provider']).status === 0
      ? undefined
      : "Debian's python3-django-oauth-toolkit",
  async start() {
    installPackages()
    const { Stripe } = await import('../savings/sdks.js')
    const django = await startDjango('oauth_site')
    const limiter = await startLimiter(django.ports[0])
    return {
      origins: { 'https://api.example.net': limiter.port },
      stop: () => Promise.all([limiter.stop(), django.stop()]),
      open: (context) => open(context, Stripe),
    }
  },
}
