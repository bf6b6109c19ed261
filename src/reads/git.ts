// Git's smart HTTP (git-scm.com/docs/http-protocol). `git-upload-pack` serves fetches, and a push has another path.

import { digestInSteps } from '../http/steps.js'
import type { Protocol } from './protocol.js'

export const git: Protocol = {
  name: 'git',
  answerType: 'application/x-git-upload-pack-result',

  // Git compresses a long request, whose bytes are as good a key.
  isCandidate: ({ path, head }) =>
    path.endsWith('/git-upload-pack') &&
    head.toUpstream.get('content-type') === 'application/x-git-upload-pack-request',

  *read(_request, body) {
    return { key: yield* digestInSteps(body) }
  },
}
