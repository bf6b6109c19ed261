// Installs the programs that the arguments name, or without arguments all that the tests run.
import { installTools } from './install-tools.js'
import { TEST_TOOLS } from './test-tools.js'

const commands = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TEST_TOOLS)
const missing = installTools(Object.fromEntries(commands.map((command) => [command, TEST_TOOLS[command]])))
if (missing.length > 0) {
  console.warn(`\nCould not install: ${missing.join(' ')}. The tests that need them are skipped until you do.\n`)
  if (process.env.CI) process.exit(1)
}
