// The packed file in projects that are not like ours: CommonJS, an older TypeScript, another copy of Fastify.
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { folderWith, run } from '../support/tools.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
/** Ours has dropped `moduleResolution: node10`, and the package checker brings a TypeScript 5 that has it. */
const OLDER_TSC = createRequire(join(ROOT, 'node_modules/@arethetypeswrong/core/package.json')).resolve(
  'typescript/bin/tsc',
)
const TSC = join(ROOT, 'node_modules/.bin/tsc')
const LIMIT = { timeout: 90_000 }
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'))

const APP = `
import Fastify from 'fastify'
import { Group, type ProxyOptions } from 'singleflight-proxy'
import singleflight, { defaultRoutes, type FastifyHttpProxyOptions } from 'singleflight-proxy/fastify'
const app = Fastify()
const options: FastifyHttpProxyOptions = { upstream: 'http://127.0.0.1:1', singleflight: { hold: '1s' } }
app.register(singleflight, { ...options, preHandler: (request, reply) => reply.send(request.url) })
// @ts-expect-error: there is no such setting
export const typo = () => app.register(singleflight, { upstream: '', singleflight: { hodl: '1s' } })
// @ts-expect-error: there is no such setting
export const other: ProxyOptions = { upstrem: '' }
app.inject('/a').then(({ body }) => console.log(body, typeof Group, defaultRoutes.length)).then(() => app.close())
`
const RAN = { code: 0, stdout: '/a function 2\n' }

/** A project with the packed file and only what an install brings with it, which is linked to save time. */
async function projectWith(files) {
  const folder = folderWith(files)
  const installed = join(folder, 'node_modules/singleflight-proxy')
  mkdirSync(installed, { recursive: true })
  const packed = await run('npm', ['pack', '--ignore-scripts', '--silent', '--pack-destination', folder], { cwd: ROOT })
  const file = join(folder, packed.stdout.trim().split('\n').at(-1))
  await run('tar', ['-xzf', file, '-C', installed, '--strip-components=1'])
  for (const [path, { dev }] of Object.entries(readJson(join(ROOT, 'package-lock.json')).packages)) {
    if (dev || path.lastIndexOf('node_modules/') !== 0 || !existsSync(join(ROOT, path))) continue
    mkdirSync(dirname(join(folder, path)), { recursive: true })
    symlinkSync(join(ROOT, path), join(folder, path))
  }
  return folder
}

/** Were links followed, the compiler would find our development dependencies. */
function compile(tsc, cwd, flags) {
  return run(tsc, ['--strict', '--preserveSymlinks', '--target', 'es2022', '--types', 'node', ...flags.split(' ')], {
    cwd,
  })
}

test.each([
  ['node16, with no skipLibCheck', TSC, '--module node16'],
  ['node10', OLDER_TSC, '--module commonjs --moduleResolution node10 --esModuleInterop --skipLibCheck'],
])('a CommonJS project compiles and runs under %s', LIMIT, async (_, tsc, flags) => {
  const required = `import plugin = require('singleflight-proxy/fastify')
export const add = () => app.register(plugin, options satisfies plugin.FastifyHttpProxyOptions)`
  const cwd = await projectWith({ 'app.ts': APP + required })
  expect(await compile(tsc, cwd, `${flags} app.ts`)).toMatchObject({ code: 0, stdout: '' })
  expect(await run(process.execPath, ['app.js'], { cwd })).toMatchObject(RAN)

  const missing = `Promise.all(['singleflight-proxy', 'singleflight-proxy/fastify'].map(async (name) =>
    Object.entries(await import(name)).filter(([key]) => key !== 'module.exports' && !require(name)[key]).map(([key]) => key),
  )).then((keys) => console.log(JSON.stringify(keys)))`
  expect((await run(process.execPath, ['-e', missing], { cwd })).stdout).toBe('[[],[]]\n')
})

test('an app with its own copy of Fastify, as NestJS has, registers the plugin', LIMIT, async () => {
  const control = `import type { FastifyPluginAsync } from 'fastify'
// @ts-expect-error: the two copies really do not fit
export const usual = (plugin: FastifyPluginAsync) => app.register(plugin)
export const stillUsual: FastifyPluginAsync<FastifyHttpProxyOptions> = singleflight`
  const source = APP.replace("'fastify'", "'pinned'") + control
  const cwd = await projectWith({ 'app.mts': source, 'app.cts': source })
  const copy = join(cwd, 'node_modules/pinned')
  cpSync(join(ROOT, 'node_modules/fastify'), copy, { recursive: true })
  // TypeScript takes two packages of one name and version for the same.
  writeFileSync(
    join(copy, 'package.json'),
    JSON.stringify({ ...readJson(join(copy, 'package.json')), version: '5.0.0' }),
  )
  expect(await compile(TSC, cwd, '--module nodenext app.mts app.cts')).toMatchObject({ code: 0, stdout: '' })
  for (const app of ['app.mjs', 'app.cjs']) expect(await run(process.execPath, [app], { cwd })).toMatchObject(RAN)
})
