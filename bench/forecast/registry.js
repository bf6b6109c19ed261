// CNCF Distribution with four images, which nodes pull as containerd does. Each checks all that it gets by its digest.
import { hash, randomBytes } from 'node:crypto'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { findTool } from '../../scripts/test-tools.js'
import { freePort, send } from '../../test/support/client.js'
import { ALL_CORES, disk, start } from '../processes.js'
import { service } from '../savings/addresses.js'

export const MANIFEST = 'application/vnd.oci.image.manifest.v1+json'
/** The sizes of each image's layers, in MB. */
export const IMAGES = { web: [12, 3, 0.2], api: [6, 1, 0.1], jobs: [2, 0.5], tools: [20, 1] }
export const digestOf = (bytes) => `sha256:${hash('sha256', bytes)}`

/** Gives the manifest. */
export async function push(url, name, sizes, headers = {}) {
  const upload = async (body, mediaType) => {
    const { location } = (await send(url, `/v2/${name}/blobs/uploads/`, { method: 'POST', headers })).headers
    await send(url, `${location.replace(/^http:\/\/[^/]+/, '')}&digest=${digestOf(body)}`, {
      method: 'PUT',
      headers,
      body,
    })
    return { mediaType, digest: digestOf(body), size: body.length }
  }
  const config = await upload(
    Buffer.from(`{"os":"linux","author":"${name}"}`),
    'application/vnd.oci.image.config.v1+json',
  )
  const layers = await Promise.all(
    sizes.map((size) => upload(randomBytes(1e6 * size), 'application/vnd.oci.image.layer.v1.tar')),
  )
  const body = JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, config, layers })
  await send(url, `/v2/${name}/manifests/latest`, {
    method: 'PUT',
    headers: { ...headers, 'content-type': MANIFEST },
    body,
  })
  return body
}

export async function startDistribution(settings) {
  const [home, port] = [mkdtempSync(`${disk()}/registry-`), await freePort()]
  const storage = { filesystem: { rootdirectory: home } }
  const http = { addr: `127.0.0.1:${port}` }
  writeFileSync(`${home}/config.yml`, JSON.stringify({ version: '0.1', storage, http, ...settings }))
  const program = start(ALL_CORES, 'docker-registry', ['serve', `${home}/config.yml`])
  await program.listensOn(port)
  return { port, stop: program.stop }
}

export const registry = {
  name: 'Distribution, a container registry',
  rate: 3,
  byHand: { auto: true, cache: '10m', hold: '10s', bufferLimit: '32MiB' },
  lacks: () => (findTool('docker-registry') ? undefined : "Debian's docker-registry"),
  async start() {
    const { port, stop } = await startDistribution()
    for (const [name, sizes] of Object.entries(IMAGES)) await push(`http://127.0.0.1:${port}`, name, sizes)

    const visit = async (ask, random) => {
      const name = random.pick(['web', 'web', 'api', 'api', 'jobs', 'tools'])
      const headers = { ...service(random.between(0, 30)), accept: MANIFEST }
      const get = async (kind, digest) => {
        const { bytes } = await ask(`/v2/${name}/${kind}/${digest}`, { headers })
        return digestOf(bytes) === digest && bytes
      }
      const tag = await ask(`/v2/${name}/manifests/latest`, { method: 'HEAD', headers })
      const { config, layers } = JSON.parse(await get('manifests', tag.headers['docker-content-digest']))
      return (await Promise.all([config, ...layers].map(({ digest }) => get('blobs', digest)))).every(Boolean)
    }
    return { port, stop, visit }
  },
}
