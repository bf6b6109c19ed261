// `advice --apply` on files as people keep them.
import { chmodSync, lstatSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { text as textOf } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { edited } from '../../src/config/edit.ts'
import { each, overlap } from '../support/advice.js'
import { CLEAN_ENVIRONMENT, COMMAND, runCommand } from '../support/command.js'
import { spawnOwned } from '../support/processes.js'
import { headers, setup, startCommand, startOrigin } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

const SHOPPERS = each(4, (i) => ['/items/1', headers({ cookie: `_ga=${i}`, 'x-build': i % 2 })])
const YAML = `# Café\nupstream: a.test:1\nadminToken:   00123456 # not a number\ntimeout: $\{LIMIT:-9s}\n`

/** Runs the command in a shell, after a proxy has seen some traffic. */
async function apply(files, { shell = 'exec "$@"', flags = ['--config', 'c.yaml'], prepare, input } = {}) {
  const world = await setup()
  await overlap(world, SHOPPERS)
  const cwd = folderWith(files)
  prepare?.(cwd)
  const command = [
    process.execPath,
    COMMAND,
    'advice',
    '--apply',
    `--admin-port=${new URL(world.proxy.adminUrl).port}`,
    ...flags,
  ]
  const { child, exited } = spawnOwned('sh', ['-c', shell, 'sh', ...command], { cwd, env: CLEAN_ENVIRONMENT })
  child.stdin.write(input ?? '')
  const output = (await Promise.all([child.stdout, child.stderr].map((stream) => textOf(stream)))).join('')
  return { code: await exited, output, cwd, read: (name = 'c.yaml') => readFileSync(join(cwd, name)) }
}

test.each([
  ['plain', (text) => Buffer.from(text)],
  ['CRLF', (text) => Buffer.from(text.replaceAll('\n', '\r\n'))],
  ['a byte order mark', (text) => Buffer.from(`\ufeff${text}`)],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['latin1', (text) => Buffer.from(text, 'latin1')],
])('a file in %s gains one line, and the difference is printed', async (_, encode) => {
  const { code, output, read } = await apply({ 'c.yaml': encode(YAML) })
  expect([code, read()]).toEqual([0, encode(`${YAML}auto: true\n`)])
  expect(output).toMatch(/ignore the header x-build\?.*5: \+ auto: true/s)
})

test.each([
  ['nothing', ''],
  ['only a comment', '# mine'],
  ['no routes yet', 'routes:\nport: 1\n'],
  ['an empty list', 'routes: []\n'],
  ['a flow list', 'routes: [{ name: a, prefix: /a }] # mine\n'],
  ['a flow mapping', '{ port: 1, coalesce: false, routes: [] }\n'],
  ['deep indentation', 'coalesce: false # trial\nroutes:\n    -   name: a\n        prefix: /a # mine\nport: 1\n'],
  ['anchors', 'x-common: &common\n  timeout: 1s\nroutes:\n- <<: *common\n  name: a\n  prefix: /a\n'],
  ['JSON', '{\n\t"port": 1,\n\t"routes": [\n\t\t{ "name": "a", "prefix": "/a" }\n\t]\n}\n'],
  ['JSON on one line', '{"coalesce":false,"port":1}'],
])('a file with %s takes a setting and a route, and keeps its comments', (_, text) => {
  const before = parse(text, { merge: true }) ?? {}
  const { coalesce, ...rest } = structuredClone(before)
  const routes = [
    ...(rest.routes ?? []).map((route) => ({ ...route, verify: true })),
    { name: 'b', path: '/b/:id', ignoreHeaders: ['x'] },
  ]
  const after = { ...rest, auto: true, routes }
  const result = edited(text, before, after)
  expect(/^{\s*"/.test(text) ? JSON.parse(result) : parse(result, { merge: true })).toEqual(after)
  for (const kept of text.match(/#.*|[&*]common/g) ?? []) expect(result).toContain(kept)
})

test('a symbolic link stays one, and its target keeps its mode', async () => {
  const prepare = (cwd) => {
    chmodSync(join(cwd, 'real.yaml'), 0o640)
    symlinkSync('real.yaml', join(cwd, 'c.yaml'))
  }
  const { cwd, read } = await apply({ 'real.yaml': YAML }, { prepare })
  expect([lstatSync(join(cwd, 'c.yaml')).isSymbolicLink(), statSync(join(cwd, 'real.yaml')).mode & 0o777]).toEqual([
    true,
    0o640,
  ])
  expect(String(read('real.yaml'))).toContain('auto: true')
})

test.each([
  // Root may write anywhere unless it gives that right up.
  [
    'a read-only folder',
    `chmod 555 .; ${process.getuid() === 0 ? 'setpriv --bounding-set=-dac_override' : ''} "$@"; code=$?; chmod 755 .; exit $code`,
    /EACCES/,
  ],
  ['a disk that takes no more', 'ulimit -f 0; exec "$@"', /EFBIG/],
])('in %s the file is unchanged, and nothing is left beside it', async (_, shell, cause) => {
  const { code, output, cwd, read } = await apply({ 'c.yaml': YAML }, { shell })
  expect([code, String(read()), readdirSync(cwd)]).toEqual([1, YAML, ['c.yaml']])
  expect(output).toMatch(cause)
})

test('a value with an anchor on it is left for a person to change', async () => {
  const text = 'auto: &off false\naccessLog: *off\n'
  const { code, output, read } = await apply({ 'c.yaml': text })
  expect([code, String(read()), output]).toEqual([1, text, expect.stringContaining('by hand')])
})

test('without a file it says how to make one', async () => {
  expect(await apply({}, { flags: [] })).toMatchObject({ code: 1, output: expect.stringContaining('advice --yaml >') })
})

test.each([
  ['y', true],
  ['', false],
])('on a terminal it asks, and "%s" takes the advice: %s', async (answer, isTaken) => {
  const { output, read } = await apply(
    { 'c.yaml': YAML },
    { shell: 'exec script -qec "$*" /dev/null', input: `${answer}\n` },
  )
  expect([output.includes('[y/N]'), read().includes('x-build')]).toEqual([true, isTaken])
})

test('a trial, --apply and a reload end in sharing', async () => {
  const origin = await startOrigin()
  const cwd = folderWith({ 'c.yaml': `upstream: ${origin.url}\ncoalesce: false\n` })
  const proxy = await startCommand({ config: 'c.yaml' }, { cwd })
  await overlap({ proxy, origin }, SHOPPERS)
  const flags = ['--config', 'c.yaml', '--all', `--admin-port=${new URL(proxy.adminUrl).port}`]
  expect(await runCommand(['advice', '--apply', ...flags], { cwd })).toMatchObject({ code: 0 })
  proxy.child.kill('SIGHUP')
  await proxy.reaches('reloads_total', 1, 'ok')
  const later = each(8, (i) => ['/items/2', headers({ cookie: `_ga=${i}`, 'x-build': i })])
  expect((await overlap({ proxy, origin }, later)).fetches).toBe(2)
})

test.each([
  ['YAML', (config) => stringify(config)],
  ['JSON', (config) => JSON.stringify(config, null, 2)],
])("a new route in %s repeats its parent's request headers, and they are not printed", async (_, write) => {
  const routes = [{ name: 'items', prefix: '/items', requestHeaders: { 'x-key': 'hush, "hush"' } }]
  const world = await setup({ routes })
  await overlap(world, SHOPPERS)
  const cwd = folderWith({ 'c.yaml': write({ upstream: 'a.test:1', routes }) })
  const flags = ['--config', 'c.yaml', '--all', `--admin-port=${new URL(world.proxy.adminUrl).port}`]
  const { stdout, stderr } = await runCommand(['advice', '--apply', ...flags], { cwd })
  expect(parse(readFileSync(join(cwd, 'c.yaml'), 'utf8')).routes[1].requestHeaders).toEqual(routes[0].requestHeaders)
  expect([stdout.includes('requestHeaders'), `${stdout}${stderr}`.includes('hush')]).toEqual([true, false])
})
