import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { referenceFiles } from '../../scripts/reference.js'

test('the reference page and the JSON Schema are current (npm run reference)', () => {
  for (const [url, text] of referenceFiles()) expect(readFileSync(url, 'utf8')).toBe(text)
})
