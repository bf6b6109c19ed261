// Writes dist/commonjs/, the way in for `require`, from what tsc has built.
//
// Node can require the ES modules, but TypeScript lets a CommonJS project import only declarations that are CommonJS
// too. So the declarations are copied, and each entry hands on the one ES module.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { posix } from 'node:path'

const at = (path) => new URL(`../dist/${path}`, import.meta.url)
const read = (path) => readFileSync(at(path), 'utf8')

function write(path, text) {
  mkdirSync(at(`commonjs/${posix.dirname(path)}`), { recursive: true })
  writeFileSync(at(`commonjs/${path}`), text)
}

/** Copies a module's declarations, and all that those import. */
function copyDeclarations(module) {
  if (existsSync(at(`commonjs/${module}.d.ts`))) return
  const text = read(`${module}.d.ts`)
  // TypeScript before 5.6 cannot read an export whose name is a string.
  write(`${module}.d.ts`, text.replace(/, \w+ as 'module\.exports'/, ''))
  for (const [, path] of text.matchAll(/(?:from |import\(?\s?)['"](\.[^'"]*)\.js['"]/g))
    copyDeclarations(posix.join(posix.dirname(module), path))
}

function namesExportedBy(declarations) {
  return [...declarations.matchAll(/^export (.*)/gm)].flatMap(([line, rest]) => {
    const [, list] = /^(?:type |declare const )?\{(.*?)\}/.exec(rest) ?? []
    if (list !== undefined) return list.match(/\w+(?=\s*(,|$))/g)?.filter((name) => name !== 'default') ?? []
    const [, name] = /^(?:declare )?(?:const|function|class|type|interface) (\w+)/.exec(rest) ?? []
    if (!name) throw new Error(`Cannot tell what this exports: ${line}`)
    return name
  })
}

/** Where `require` gives a function, the other exports are its properties. */
function declarationsOfFunction(module, name) {
  const names = [...new Set(namesExportedBy(read(`commonjs/${module}.d.ts`)))].join(', ')
  return `import { ${names} } from './index.js';
declare function entry(...parameters: Parameters<typeof ${name}>): ReturnType<typeof ${name}>;
declare namespace entry {
    export { ${names}, ${name} as default };
}
export = entry;
`
}

write('package.json', '{ "type": "commonjs" }\n')
for (const folder of ['.', 'fastify']) {
  const module = posix.join(folder, 'index')
  copyDeclarations(module)
  const [, name] = /(\w+) as 'module\.exports'/.exec(read(`${module}.d.ts`)) ?? []
  write(`${folder}/entry.d.ts`, name ? declarationsOfFunction(module, name) : "export * from './index.js';\n")
  // Tools import what `require.resolve` gives, and Node finds a CommonJS file's names by reading it.
  const values = Object.keys(await import(at(`${module}.js`))).filter((each) => /^(?!default$)\w+$/.test(each))
  const target = posix.relative(`commonjs/${folder}`, module)
  write(
    `${folder}/entry.js`,
    `module.exports = require('${target}.js');\n0 && (module.exports = { ${values.join(', ')} });\n`,
  )
}
