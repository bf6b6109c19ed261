// The files that derive from the settings' schema.
import { readFileSync } from 'node:fs'
import { defaultOf } from '../dist/config/describe.js'
import { policySettings, processSettings, routeSettings } from '../dist/config/schema.js'
import { jsonSchema } from './json-schema.js'

const TABLES = { process: processSettings, policy: policySettings, route: routeSettings }

function tableOf(settings) {
  const rows = Object.entries(settings).map(([key, setting]) => {
    const cells = [`\`${key}\``, `\`${setting.kind.placeholder || 'true|false'}\``, defaultOf(setting), setting.help]
    return `| ${cells.map((cell) => cell.replace(/[|*_]/g, (mark) => (mark === '|' || !cell.startsWith('`') ? `\\${mark}` : mark))).join(' | ')} |`
  })
  return ['| Key | Value | Default | Meaning |', '| --- | --- | --- | --- |', ...rows].join('\n')
}

/** By URL, what each file should hold. */
export function referenceFiles() {
  const page = new URL('../docs/settings.md', import.meta.url)
  const filled = readFileSync(page, 'utf8').replace(
    /(<!-- (\w+) table: npm run reference -->\n).*?(<!-- end -->)/gs,
    (_, start, name, end) => `${start}${tableOf(TABLES[name])}\n${end}`,
  )
  return new Map([
    [page, filled],
    [new URL('../config/schema.json', import.meta.url), `${JSON.stringify(jsonSchema(), null, 2)}\n`],
  ])
}
