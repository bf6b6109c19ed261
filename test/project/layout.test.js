// Holds the source to the layout that docs/development.md describes.
import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { expect, test } from 'vitest'

const at = (path) => new URL(`../../${path}`, import.meta.url)
const read = (path) => readFileSync(at(path), 'utf8')
const sources = Object.fromEntries(
  readdirSync(at('src'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => [name, read(`src/${name}`)]),
)

/** Imports of types count, and so do dynamic ones. */
function importsOf(files) {
  const targets = (file) =>
    [...files[file].matchAll(/(?:from |import\()'(\.[^']*)\.js'/g)].map(([, path]) =>
      posix.join(posix.dirname(file), `${path}.ts`),
    )
  return Object.fromEntries(Object.keys(files).map((file) => [file, targets(file)]))
}

function reaches(graph, from, to, seen = new Set()) {
  return graph[from].some((next) => next === to || (!seen.has(next) && reaches(graph, next, to, seen.add(next))))
}

function circlesIn(files) {
  const graph = importsOf(files)
  return Object.keys(files).filter((file) => reaches(graph, file, file))
}

/** Interfaces with one implementation, which their own file or one of their users could not import in their place. */
function hiddenCirclesIn(files) {
  const graph = importsOf(files)
  const names = Object.keys(files)
  const having = (pattern) => names.filter((file) => new RegExp(pattern).test(files[file]))
  const interfaces = names.flatMap((home) =>
    [...files[home].matchAll(/interface (\w+)/g)].map(([, name]) => ({ home, name })),
  )
  return interfaces
    .filter(({ home, name }) => {
      const heirs = [
        ...Object.values(files)
          .join()
          .matchAll(new RegExp(`interface (\\w+) extends ${name}\\b`, 'g')),
      ]
      const family = [name, ...heirs.map(([, heir]) => heir)].join('|')
      const [only, ...others] = having(`class [^{]* implements [^{]*\\b(${family})\\b`)
      if (!only || others.length > 0) return false
      const users = having(`[:<|] ?${name}\\b`).filter((file) => file === home || graph[file].includes(home))
      return users.some((user) => user !== only && reaches(graph, only, user))
    })
    .map(({ name }) => name)
}

test('imports point down the list of folders', () => {
  const order = [...read('docs/development.md').matchAll(/^\| `(\w+)\/`(?!.*Its job)/gm)].map(([, folder]) => folder)
  expect(readdirSync(at('src')).sort()).toEqual([...order, 'index.ts'].sort())
  const rankOf = (file) => order.indexOf(file.split('/')[0])
  const upward = Object.entries(importsOf(sources)).flatMap(([file, targets]) =>
    targets.filter((target) => rankOf(target) < rankOf(file)).map((target) => `${file} imports ${target}`),
  )
  expect(upward).toEqual([])
})

test('no import runs in a circle', () => {
  expect(circlesIn({ 'a.ts': "import type { B } from './b.js'", 'b.ts': "import('./a.js')" })).toEqual(['a.ts', 'b.ts'])
  expect(circlesIn(sources)).toEqual([])
})

test('no interface exists only to hide a circle', () => {
  const hiding = {
    'owner.ts': 'export interface Owner {}',
    'part.ts': "import type { Owner } from './owner.js'\nlet owner: Owner",
    'whole.ts': "import { Part } from './part.js'\nclass Whole implements Owner {}",
  }
  expect(hiddenCirclesIn(hiding)).toEqual(['Owner'])
  // Advice observes fetches, which must not know it.
  expect(hiddenCirclesIn(sources)).toEqual(['FetchWatcher'])
})
