import { afterEach } from 'vitest'
import { stopAll } from './processes.js'

afterEach(stopAll)
