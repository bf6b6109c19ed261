// skopeo pulls from and pushes to CNCF Distribution under token authentication. It checks what it gets by digest.
// Anybody may pull the forecast's images, and only the nodes and the builder a private one.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { promisify } from 'node:util'
import { IMAGES, MANIFEST, push, startDistribution } from '../forecast/registry.js'
import { disk } from '../processes.js'
import { passwordOf, startTokenService } from './token-service.js'

const PRIVATE = 'team/secret'
const PULLED = ['web', 'web', 'api', 'jobs', PRIVATE, PRIVATE]

function rightsOf(user, name) {
  if (user === 'builder') return ['pull', 'push']
  return user === 'node' || name !== PRIVATE ? ['pull'] : []
}

function open({ url, fetchAs, random }, front, manifests) {
  const home = mkdtempSync(`${disk()}/skopeo-`)
  // The first variable makes skopeo keep its cache in this folder even as root.
  const env = { _CONTAINERS_ROOTLESS_UID: '1', HOME: home, PATH: process.env.PATH }
  const copy = (...args) =>
    promisify(execFile)('skopeo', ['--insecure-policy', 'copy', '--quiet', ...args], { env, timeout: 30_000 })
  const as = (side, user) => [
    `--${side}-tls-verify=false`,
    user ? `--${side}-creds=${user}:${passwordOf(user)}` : `--${side}-no-creds`,
  ]
  const pull = async (user, image, then) => {
    const folder = mkdtempSync(`${home}/image-`)
    try {
      await copy(...as('src', user), `docker://${front.url}/${image}`, `dir:${folder}`)
      await then(readFileSync(`${folder}/manifest.json`, 'utf8'), folder)
    } finally {
      rmSync(folder, { recursive: true, force: true })
    }
  }
  const expect = (expected) => (manifest) =>
    assert.equal(manifest, expected, 'A pull got another image than its tag named.')

  let [releases, lastRelease] = [0, Promise.resolve()]
  /** It moves a tag that the nodes have pulled before, and they must get the new image at once. */
  const release = () =>
    pull('builder', 'jobs', async (manifest, folder) => {
      const next = JSON.stringify({ ...JSON.parse(manifest), annotations: { release: String(++releases) } })
      writeFileSync(`${folder}/manifest.json`, next)
      await copy(...as('dest', 'builder'), '--preserve-digests', `dir:${folder}`, `docker://${front.url}/jobs:next`)
      await pull('node', 'jobs:next', expect(next))
    })

  /**
   * skopeo gives up at the manifest, so this asks for a layer too, as a client that knew its digest could.
   * A node asks first and in the same words, so that the proxy holds the answer which the outsider must not get.
   */
  const beRefused = async () => {
    const asked = { service: 'registry', scope: `repository:${PRIVATE}:pull` }
    const byPost = random.chance(0.5)
    const askForToken = (username, password = passwordOf(username)) =>
      byPost
        ? fetchAs(0)(`${url}/token`, {
            method: 'POST',
            body: new URLSearchParams({ ...asked, grant_type: 'password', username, password }),
          })
        : fetchAs(0)(`${url}/token?${new URLSearchParams(asked)}`, {
            headers: username ? { authorization: `Basic ${btoa(`${username}:${password}`)}` } : {},
          })
    const bearerOf = async (user) => ({ authorization: `Bearer ${(await (await askForToken(user)).json()).token}` })
    const [node, ...outsiders] = [await bearerOf('node'), await bearerOf('outsider'), await bearerOf(''), {}]
    assert.equal((await askForToken('node', 'wrong')).status, 401, 'A wrong password got a token.')
    for (const part of ['manifests/latest', `blobs/${JSON.parse(manifests[PRIVATE]).layers.at(-1).digest}`]) {
      const statusFor = async (headers) =>
        (await fetchAs(0)(`${url}/v2/${PRIVATE}/${part}`, { headers: { accept: MANIFEST, ...headers } })).status
      assert.equal(await statusFor(node), 200, 'A node was refused its private image.')
      assert.deepEqual(await Promise.all(outsiders.map(statusFor)), [401, 401, 401], 'An outsider got a private image.')
    }
  }

  const visit = () => {
    const [kind, name] = [random.next(), random.pick(PULLED)]
    if (kind < 0.75) return pull(name === PRIVATE || random.chance(0.5) ? 'node' : '', name, expect(manifests[name]))
    if (kind < 0.82)
      return assert.rejects(
        pull('outsider', PRIVATE, () => {}),
        /denied|unauthorized/,
        'An outsider was not refused a private image.',
      )
    if (kind < 0.92) return beRefused()
    lastRelease = lastRelease.catch(() => {}).then(release)
    return lastRelease
  }
  return { visit }
}

export const registry = {
  guide: 'Before a container registry',
  software: 'Distribution, skopeo, a mock token service',
  rate: 4,
  async start(front) {
    const tokens = await startTokenService(`http://${front.url}/token`, rightsOf)
    const { port, stop } = await startDistribution({ auth: tokens.auth })
    const manifests = {}
    for (const name of new Set(PULLED)) {
      const authorization = `Bearer ${tokens.tokenFor('builder', [`repository:${name}:pull,push`])}`
      manifests[name] = await push(`http://127.0.0.1:${port}`, name, IMAGES[name] ?? [4, 1], { authorization })
    }
    return {
      origins: { 'localhost:5000': port, 'localhost:5001': tokens.port },
      stop: () => Promise.all([stop(), tokens.stop()]),
      open: (context) => open(context, front, manifests),
    }
  },
}
