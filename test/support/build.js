// Builds before each run that may use dist/, and before each such rerun in watch mode.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** A test in a folder that mirrors one of src/ imports the source, and must not use dist/. */
function isUnitTest(file) {
  const [folder] = relative(join(ROOT, 'test'), file).split(sep)
  return existsSync(join(ROOT, 'src', folder))
}

function buildFor(files) {
  return files.every(isUnitTest) || spawnSync('npm', ['run', '--silent', 'build'], { stdio: 'inherit' }).status === 0
}

export default function setup(project) {
  const { state, config } = project.vitest
  // The compiler writes its output despite type errors, so a watcher can go on with a build that is current.
  if (!buildFor(state.getPaths()) && !config.watch) throw new Error('The build failed.')
  project.onTestsRerun((specifications) => void buildFor(specifications.map(({ moduleId }) => moduleId)))
}
