import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describe, onTestFinished } from 'vitest'
import { findTool, TEST_TOOLS } from '../../scripts/test-tools.js'
import { spawnOwned } from './processes.js'

/** `describe`, for tests that run other programs. Without those it skips aloud, and in CI it fails. */
export function describeWith(commands, name, body) {
  const missing = commands.filter((command) => !findTool(command)).map((command) => TEST_TOOLS[command])
  // A replica rightly does without a Redis that is silent for 200 ms, and a busy machine can stall one for so long.
  if (missing.length === 0) return describe(name, { retry: Number(commands.includes('redis-server')) }, body)
  if (process.env.CI) throw new Error(`"${name}" needs these packages: ${missing.join(' ')}`)
  process.stderr.write(`SKIPPED "${name}": install ${missing.join(' ')}\n`)
  return describe.skip(name, body)
}

/** A folder with these files in it, which goes when the test ends. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'singleflight-test-'))
  // One that holds an installed package has thousands of files, which a busy disk is slow to remove.
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }), 120_000)
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content)
  return folder
}

/** Runs a program to its end. It never rejects. */
export function run(command, args, options = {}) {
  return new Promise((resolve) => {
    execFile(findTool(command) ?? command, args, options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    )
  })
}

/** Starts a server program, which is stopped when the test ends. */
export function launch(command, args, options = {}) {
  return spawnOwned(findTool(command) ?? command, args, { stdio: 'ignore', ...options })
}

/** A self-signed certificate for localhost and 127.0.0.1. */
export async function makeCertificate(names = 'DNS:localhost,IP:127.0.0.1', name = 'test', days = 2) {
  const folder = folderWith()
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')]
  const subject = ['-subj', `/CN=${name}`, '-addext', `subjectAltName=${names}`]
  const kind = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-days', String(days)]
  await run('openssl', ['req', '-x509', ...kind, ...subject, '-out', cert, '-keyout', key])
  return { cert, key }
}
