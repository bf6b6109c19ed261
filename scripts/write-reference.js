import { writeFileSync } from 'node:fs'
import { referenceFiles } from './reference.js'

for (const [url, text] of referenceFiles()) writeFileSync(url, text)
