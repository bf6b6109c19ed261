// Loaded into the proxy by the soak. On SIGUSR2 each process collects its garbage and logs what is left.
import cluster from 'node:cluster'

process.on('SIGUSR2', () => {
  for (const worker of Object.values(cluster.workers ?? {})) worker.process.kill('SIGUSR2')
  globalThis.gc()
  globalThis.gc()
  console.log(JSON.stringify({ msg: 'heap', ...process.memoryUsage() }))
})
