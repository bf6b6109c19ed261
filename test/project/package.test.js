import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { folderWith, run } from '../support/tools.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const PROGRAM = `
import { createProxy, Group } from 'singleflight-proxy'
const { value }: { value: number } = await new Group<number>().do('key', async () => 42)
const proxy = await createProxy({ upstream: 'localhost:1', port: 0, adminPort: 0, logLevel: 'silent', routes: [{ name: 'a', prefix: '/a', hold: '1s' }] })
console.log(value, (await fetch(proxy.adminUrl)).status)
await proxy.close()
// @ts-expect-error: there is no such setting
export const typo = () => createProxy({ upstrem: '' })
`

const APP = `
const app = Fastify()
const options: FastifyHttpProxyOptions = { upstream: 'http://127.0.0.1:1', prefix: '/api', singleflight: { hold: '1s' } }
app.register(singleflight, options)
// @ts-expect-error: that setting describes the transport
export const wrong: FastifyHttpProxyOptions = { upstream: '', singleflight: { preserveHost: true } }
app.inject('/api').then(({ statusCode }) => console.log(statusCode)).then(() => app.close())
`
const IMPORTS =
  "import Fastify from 'fastify'\nimport singleflight, { type FastifyHttpProxyOptions } from 'singleflight-proxy/fastify'"

test('the packed files are enough for typed programs that import or require them, which exit by themselves after close', {
  timeout: 90_000,
}, async () => {
  const folder = folderWith({ 'main.mts': PROGRAM, 'app.mts': IMPORTS + APP, 'app.cts': IMPORTS + APP })
  const installed = join(folder, 'node_modules', 'singleflight-proxy')
  mkdirSync(installed, { recursive: true })
  const packed = await run('npm', ['pack', '--ignore-scripts', '--silent', '--pack-destination', folder], { cwd: ROOT })
  await run('tar', [
    '-xzf',
    join(folder, packed.stdout.trim().split('\n').at(-1)),
    '-C',
    installed,
    '--strip-components=1',
  ])
  symlinkSync(join(ROOT, 'node_modules'), join(installed, 'node_modules'))

  const options = ['--strict', '--module', 'nodenext', '--target', 'es2022', 'main.mts']
  expect(await run(join(ROOT, 'node_modules/.bin/tsc'), options, { cwd: folder })).toMatchObject({
    code: 0,
    stdout: '',
  })
  expect(await run(process.execPath, ['main.mjs'], { cwd: folder })).toEqual({
    code: 0,
    stdout: '42 200\n',
    stderr: '',
  })

  for (const name of ['fastify', '@types'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name))
  const apps = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--target', 'es2022', 'app.mts', 'app.cts']
  expect(await run(join(ROOT, 'node_modules/.bin/tsc'), apps, { cwd: folder })).toMatchObject({ code: 0, stdout: '' })
  for (const app of ['app.mjs', 'app.cjs'])
    expect(await run(process.execPath, [app], { cwd: folder })).toMatchObject({ code: 0, stdout: '500\n' })
})

test("the README's install command works in a fresh clone, and outlives it", { timeout: 300_000 }, async () => {
  const [clone, prefix] = [folderWith(), folderWith()]
  cpSync(ROOT, clone, {
    recursive: true,
    filter: (path) => !/^(node_modules|dist|coverage|\.git|\.env)$/.test(relative(ROOT, path)),
  })
  const [command] = /^npm .*--global.*$/m.exec(readFileSync(join(ROOT, 'README.md'), 'utf8'))
  // npm passes its own folders on to the scripts that it runs.
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_config_.*prefix$/i.test(name))
  const env = {
    ...Object.fromEntries(inherited),
    npm_config_prefix: prefix,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
  }
  const { code, stderr } = await run('sh', ['-c', command], { cwd: clone, env })
  expect(code, stderr).toBe(0)
  // Fastify brings `cookie`, and docs/library.md tells of its warning on Node 20.
  expect(stderr).not.toMatch(/EBADENGINE +package: '(?!cookie@)/)
  rmSync(clone, { recursive: true })
  expect((await run(join(prefix, 'bin/singleflight-proxy'), ['demo'], { cwd: prefix })).stdout).toMatch(
    /clients answered +200 +200/,
  )
})
