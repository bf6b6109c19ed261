#!/usr/bin/env node
import { keepTick } from '../service/kept-tick.js'

// SIGHUP ends a process that has no handler, so this comes before the rest is loaded. Until the settings have been
// read there is nothing to reload.
const ignore = (): void => {}
process.on('SIGHUP', ignore)

keepTick()
void import('./commands.js').then(({ run }) => run(() => process.off('SIGHUP', ignore)))
