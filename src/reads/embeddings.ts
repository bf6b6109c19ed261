// OpenAI's embeddings (platform.openai.com/docs/api-reference/embeddings), and the many servers that copy that API.

import { END, valuesIn } from './json.js'
import { meaningOf } from './meaning.js'
import { ANSWER, mediaTypeOf, OTHER, type Protocol } from './protocol.js'

/** Another member, such as `store`, may ask for more than an answer. After OpenAI's come those of its imitators. */
const MEMBERS = new Set([
  ...['model', 'input', 'encoding_format', 'dimensions', 'user'],
  ...['input_type', 'truncate', 'truncation', 'output_dimension', 'output_dtype', 'task', 'normalized'],
])

export const embeddings: Protocol = {
  name: 'embeddings',

  isCandidate: (request) => request.path.endsWith('/embeddings') && mediaTypeOf(request) === 'application/json',

  *read(_request, body) {
    const meaning = yield* meaningOf(body)
    const isPlain = meaning?.names.every((name) => MEMBERS.has(name))
    return isPlain && meaning?.names.includes('model') && meaning.names.includes('input')
      ? { key: meaning.key }
      : 'write'
  },

  *judge(body) {
    let hasEmbedding = false
    for (const { path } of valuesIn(body, 3)) {
      yield
      hasEmbedding ||= path === '.data[].embedding'
      if (path === END && hasEmbedding) return ANSWER
    }
    return OTHER
  },
}
