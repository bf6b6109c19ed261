// A proxy that reports its event loop's longest pause.
import { fileURLToPath } from 'node:url'
import { startOurs } from './targets.js'

const REPORTER = fileURLToPath(new URL('report-pauses.js', import.meta.url))

/** `longestPause` gives the longest since it was last called, in milliseconds, and with workers the longest of any process. */
export async function startWatched(origin, settings, options = {}) {
  const target = await startOurs(origin, settings, { ...options, nodeOptions: ['--import', REPORTER] })
  const { program } = target
  const longestPause = async () => {
    program.output = ''
    const count = program.signalAll('SIGUSR2')
    const pauses = () => [...program.output.matchAll(/pause (\S+)\n/g)].map(([, pause]) => Number(pause))
    await program.waitFor('the pause', () => pauses().length >= count)
    return Math.max(...pauses())
  }
  await longestPause()
  return { ...target, longestPause }
}
