// The entry point of a worker process.
import { keepTick } from './kept-tick.js'

// A terminal or systemd signals the whole group, and only the primary may decide what follows. That holds while the
// rest of the code loads, too.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {})

keepTick()
void import('./worker.js')
