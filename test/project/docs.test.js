// Holds the docs to what they say.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { helpText } from '../../src/cli/help.ts'
import { flagOf, topLevelKeys } from '../../src/config/schema.ts'
import { runCommand } from '../support/command.js'
import { folderWith } from '../support/tools.js'

const at = (path) => new URL(`../../${path}`, import.meta.url)
const read = (path) => readFileSync(at(path), 'utf8')

const PAGES = [
  'README.md',
  ...readdirSync(at('docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]
const CONFIGS = PAGES.flatMap((page) =>
  [...read(page).matchAll(/```yaml\n(.*?)```/gs)].map(([, yaml], index) => ({ page, number: index + 1, yaml })),
)

// The guides' configs are started, in guides.test.js.
test.for(CONFIGS.filter(({ page }) => page !== 'docs/guides.md'))(
  'config $number of $page passes `check` without a warning',
  async ({ yaml }) => {
    const folder = folderWith({ 'proxy.yaml': yaml })
    const env = { ADMIN_TOKEN: 'a-long-token', RATES_KEY: 'key' }
    const result = await runCommand(['check', '--config', 'proxy.yaml'], { cwd: folder, env })
    expect(result).toMatchObject({ code: 0, stderr: '' })
  },
)

test('the README leads to every page', () => {
  const readme = read('README.md')
  expect(PAGES.filter((page) => page !== 'README.md' && !readme.includes(`](${page}`))).toEqual([])
})

test('--help has each setting once, and the common ones first', () => {
  const flags = [...helpText().matchAll(/^ {2}(?:-\w, )?--(?:\[no-\])?([\w-]+)/gm)].map(([, name]) => `--${name}`)
  expect(flags.slice(0, 3)).toEqual(['--upstream', '--auto', '--preserve-host'])
  expect(flags.toSorted()).toEqual([...topLevelKeys.map(flagOf), '--config', '--help', '--version'].toSorted())
})

test('every link in the docs, and every page that a message or a sample names, leads somewhere', () => {
  const anchorsOf = (url) =>
    [...readFileSync(url, 'utf8').matchAll(/^#+ (.*)/gm)].map(
      ([, title]) =>
        `#${title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-')}`,
    )
  const pages = [...PAGES, 'CHANGELOG.md', 'SECURITY.md']
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!http)([^)]+)\)/g)].map(([, link]) => new URL(link, at(page))),
  )
  const mentions = ['src', 'assets', 'config']
    .flatMap((folder) => readdirSync(at(folder), { recursive: true }).map((name) => `${folder}/${name}`))
    .filter((file) => /\.(ts|[cm]?js|html|yaml|json|conf|service)$/.test(file))
    .flatMap((file) => read(file).match(/docs\/[\w-]+\.md(#[\w-]+)?/g) ?? [])
    .map(at)
  expect(
    [...links, ...mentions]
      .filter((url) => !existsSync(url) || (url.hash && !anchorsOf(url).includes(url.hash)))
      .map(String),
  ).toEqual([])
})
