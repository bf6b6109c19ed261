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

/** Each interface or object type, with the names of the functions that it requires. */
function typesIn(files) {
  const aliases = [
    ...Object.values(files)
      .join()
      .matchAll(/type (\w+) = \(.*=>/g),
  ].map(([, name]) => `|: ${name}$`)
  const functionMember = new RegExp(`^  (?:readonly )?(\\w+)(?:\\(|: \\(.*=>${aliases.join('')})`, 'gm')
  return Object.entries(files).flatMap(([home, text]) =>
    [...text.matchAll(/^(?:export )?(?:interface (\w+)[^{]*|type (\w+) = )\{(?:\}|(\n.*?)\n\})/gms)].map(
      ([, name, alias, body = '']) => ({
        home,
        name: name ?? alias,
        functions: [...body.matchAll(functionMember)].map(([, member]) => member),
      }),
    ),
  )
}

/** A pattern for a method, or for a property that is given a function. A declaration without a body does not match. */
function definitionOf(member) {
  const method = String.raw`\([^;\n]*\): .*\{$`
  const property = String.raw`(:|(: \w+)? =) (async )?(\(.*\)(: .*)? =>\s(?!void$)|this\.)`
  return `\\b${member}(${method}|${property})`
}

/**
 * Types with one provider, which imports one of their users. That user calls back into the provider, so the two would
 * import each other but for the type. A provider is a class that says `implements`, or any class or object literal
 * that has the type's functions, as a context of callbacks does.
 */
function hiddenCirclesIn(files) {
  const graph = importsOf(files)
  const having = (...patterns) =>
    Object.keys(files).filter((file) => patterns.every((pattern) => new RegExp(pattern, 'm').test(files[file])))
  const everything = Object.values(files).join()
  return typesIn(files)
    .filter(({ home, name, functions }) => {
      const subtypes = [...everything.matchAll(new RegExp(`interface (\\w+) extends ${name}\\b`, 'g'))]
      const family = [name, ...subtypes.map(([, subtype]) => subtype)].join('|')
      const declared = having(`class [^{]* implements [^{]*\\b(${family})\\b`)
      const structural = functions.length > 0 ? having(...functions.map(definitionOf)) : []
      const canSeeIt = (file) => file === home || reaches(graph, file, home)
      const [only, ...others] = new Set([...declared, ...structural.filter(canSeeIt)])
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

test.each([
  ['a class that implements it', 'class Whole implements Owner {}'],
  ['a class that only fits it', 'class Whole {\n  notify(): void {\n  }\n}'],
  ['a context of callbacks', 'new Part({ notify: () => this.#notify() })'],
])('a circle is found behind an interface and %s', (_, provider) => {
  const files = {
    'owner.ts': 'export interface Owner {\n  notify(): void\n}',
    'part.ts': "import type { Owner } from './owner.js'\nlet owner: Owner",
    'whole.ts': `import { Part } from './part.js'\n${provider}`,
  }
  expect(hiddenCirclesIn(files)).toEqual(['Owner'])
  expect(hiddenCirclesIn({ ...files, 'another.ts': files['whole.ts'] })).toEqual([])
})

test('no interface exists only to hide a circle', () => {
  const withAReason = {
    Arrival: 'placement is pure, and asks a read only for its not-before time',
    Destination: 'a fetch is below flights, and must not know a route',
    FlightContext: 'the one way back to the table, for a waiter that a flight cannot answer',
    KeyContext: 'the one way from a key back to the table, which places waiters and builds flights',
    FlightView: 'the gate and held responses may read a flight, and must not change it',
    FetchWatcher: 'advice observes fetches, which must not know it',
    QueueEntry: 'the queue orders entries, whatever they wait to do',
    Inbox: 'a back end emits events to whoever opened it',
    SentinelListener: 'the sentinels emit events to whoever watches them',
    ListenerOptions: 'the listener reports what it refuses, and knows neither routes nor metrics',
    PrimaryControl: 'it describes messages to another process',
    WorkerOptions: 'a handle tells its pool when the worker is free, and knows nothing else of it',
  }
  expect(hiddenCirclesIn(sources).sort()).toEqual(Object.keys(withAReason).sort())
})
