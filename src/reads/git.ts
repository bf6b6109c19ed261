// Git's smart HTTP (git-scm.com/docs/http-protocol). `git-upload-pack` serves fetches, and a push has another path.

import { digest } from '../http/digest.js'
import { ANSWER, OTHER, type Protocol } from './protocol.js'

export const git: Protocol = {
  name: 'git',
  depth: 0,

  // Git compresses a long request, whose bytes are as good a key.
  isCandidate: ({ path, head }) =>
    path.endsWith('/git-upload-pack') && head.fields.get('content-type') === 'application/x-git-upload-pack-request',

  read: (_request, body) => ({ key: digest(body) }),

  judge: (_body, { fields }) =>
    fields.get('content-type') === 'application/x-git-upload-pack-result' ? ANSWER : OTHER,
}
