// OpenAI's embeddings (platform.openai.com/docs/api-reference/embeddings), and the many servers that copy that API.

import { meaningOf, member } from './json.js'
import { ANSWER, mediaTypeOf, OTHER, type Protocol } from './protocol.js'

/** Another member, such as `store`, may ask for more than an answer. After OpenAI's come those of its imitators. */
const MEMBERS = new Set([
  ...['model', 'input', 'encoding_format', 'dimensions', 'user'],
  ...['input_type', 'truncate', 'truncation', 'output_dimension', 'output_dtype', 'task', 'normalized'],
])

export const embeddings: Protocol = {
  name: 'embeddings',
  depth: 3,

  isCandidate: (request) => request.path.endsWith('/embeddings') && mediaTypeOf(request) === 'application/json',

  read(_request, body) {
    const meaning = meaningOf(body)
    const isPlain = meaning?.names.every((name) => MEMBERS.has(name))
    return isPlain && meaning?.names.includes('model') && meaning.names.includes('input')
      ? { key: meaning.key }
      : 'write'
  },

  judge(body) {
    const [first] = member(body, 'data')?.items ?? []
    return member(first, 'embedding') ? ANSWER : OTHER
  },
}
