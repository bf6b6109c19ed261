#!/usr/bin/env node
// SIGHUP ends a process that has no handler, so this comes before any code is loaded. Until the settings have been
// read there is nothing to reload.
const ignore = (): void => {}
process.on('SIGHUP', ignore)

void import('./commands.js').then(({ run }) => run(() => process.off('SIGHUP', ignore)))
