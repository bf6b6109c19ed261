// Starts a guide as docs/guides.md has it, with other addresses.
import { readFileSync, writeFileSync } from 'node:fs'
import { freePort } from '../../test/support/client.js'
import { COMMAND, flagsOf } from '../../test/support/command.js'
import { makeCertificate } from '../certificate.js'
import { ALL_CORES, scratch, start } from '../processes.js'

const sections = readFileSync(new URL('../../docs/guides.md', import.meta.url), 'utf8').split(/^## /m)

function replaced(text, old, replacement) {
  if (!text.includes(old)) throw new Error(`The guide no longer has "${old}".`)
  return text.replace(old, replacement)
}

async function commandFor(config, port) {
  // The balancer that a guide trusts is played by the clients, which are all on loopback.
  writeFileSync(`${scratch}/proxy.yaml`, config.replace('10.0.0.0/8', '127.0.0.0/8'))
  const listeners = { host: '127.0.0.1', port, adminHost: '127.0.0.1', adminPort: await freePort() }
  return [COMMAND, ...flagsOf({ config: 'proxy.yaml', ...listeners })]
}

function appFor(code, port) {
  // The app runs in a scratch folder, where no package is installed.
  const resolved = code.replace(/(?<=from ')[^']+/g, (name) => import.meta.resolve(name))
  writeFileSync(`${scratch}/app.mjs`, replaced(resolved, 'port: 8080', `host: '127.0.0.1', port: ${port}`))
  return ['app.mjs']
}

/** `option` names a setting that the guide offers in a comment, and that this job takes. */
export async function startGuide({ guide, option }, port, addresses) {
  const section = sections.find((text) => text.startsWith(`${guide}\n`))
  if (!section) throw new Error(`There is no guide "${guide}".`)
  let [, language, text] = /```(yaml|js)\n(.*?)```/s.exec(section)
  for (const [address, ours] of Object.entries(addresses)) text = replaced(text, address, ours)
  if (option) text = replaced(text, `# ${option}:`, `${option}:`)
  const ca = text.includes('tlsCert') ? readFileSync(makeCertificate().tlsCert) : undefined
  const program = start(
    ALL_CORES,
    process.execPath,
    language === 'js' ? appFor(text, port) : await commandFor(text, port),
  )
  await program.listensOn(port)
  return { url: `${ca ? 'https' : 'http'}://127.0.0.1:${port}`, ca, stop: program.stop }
}
