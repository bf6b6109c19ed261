import { installTools } from './install-tools.js'
import { TEST_TOOLS } from './test-tools.js'

const missing = installTools(TEST_TOOLS)
if (missing.length > 0) {
  console.warn(`\nCould not install: ${missing.join(' ')}. The tests that need them are skipped until you do.\n`)
  if (process.env.CI) process.exit(1)
}
