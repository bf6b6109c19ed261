// The programs from outside npm that the tests run.
import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/** By command, the Debian package that has it. */
export const TEST_TOOLS = {
  'redis-server': 'redis-server',
  prometheus: 'prometheus',
  promtool: 'prometheus',
  chromium: 'chromium',
  nginx: 'nginx-light',
  haproxy: 'haproxy',
  curl: 'curl',
  openssl: 'openssl',
}

export function findTool(command) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
  return folders.map((folder) => join(folder, command)).find((path) => existsSync(path))
}
