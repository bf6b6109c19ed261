// Some tests run the built command, so every run starts with a build. That includes each rerun in watch mode.
import { spawnSync } from 'node:child_process'

function build() {
  return spawnSync('npm', ['run', '--silent', 'build'], { stdio: 'inherit' }).status === 0
}

export default function setup(project) {
  // The compiler writes its output despite type errors, so a watcher can go on with a build that is current.
  if (!build() && !project.vitest.config.watch) throw new Error('The build failed.')
  project.onTestsRerun(build)
}
