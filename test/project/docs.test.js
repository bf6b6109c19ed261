// Holds the docs to what they say.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { resolveOptions } from '../../src/config/resolve.ts'
import { warningsAbout } from '../../src/service/warnings.ts'

const at = (path) => new URL(`../../${path}`, import.meta.url)
const read = (path) => readFileSync(at(path), 'utf8')

test('every recipe loads without a warning', () => {
  const recipes = [
    ...(read('docs/advice.md') + /```yaml\n.*?```/s.exec(read('docs/settings.md'))).matchAll(/```yaml\n(.*?)```/gs),
  ]
  expect(recipes.length).toBeGreaterThan(0)
  for (const [, yaml] of recipes) expect(warningsAbout(resolveOptions(parse(yaml)))).toEqual([])
})

test('every link in the docs leads somewhere', () => {
  const anchorsOf = (url) =>
    [...readFileSync(url, 'utf8').matchAll(/^#+ (.*)/gm)].map(
      ([, title]) =>
        `#${title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-')}`,
    )
  const pages = [
    'README.md',
    'CHANGELOG.md',
    'SECURITY.md',
    ...readdirSync(at('docs'))
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ]
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!http)([^)]+)\)/g)].map(([, link]) => new URL(link, at(page))),
  )
  expect(
    links.filter((url) => !existsSync(url) || (url.hash && !anchorsOf(url).includes(url.hash))).map(String),
  ).toEqual([])
})
