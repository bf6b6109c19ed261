// Loaded into the proxy. On SIGUSR2 it prints the event loop's longest pause since the last one.
import { monitorEventLoopDelay } from 'node:perf_hooks'

const delays = monitorEventLoopDelay({ resolution: 2 })
delays.enable()
process.on('SIGUSR2', () => {
  console.log(`pause ${delays.max / 1e6}`)
  delays.reset()
})
