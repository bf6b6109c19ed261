import { fileURLToPath } from 'node:url'

// There are two lock files above this folder, and Next would take the outer one for its root.
export default { turbopack: { root: fileURLToPath(new URL('..', import.meta.url)) } }
