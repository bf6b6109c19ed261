// Faults that the simulator finds and that are not fixed yet, each with a seed that shows it. Random runs pass over every
// fault with such a name, so the list must be empty at a release.
export const KNOWN_FAILURES = [
  { name: 'Delivered: a cookie does not reach its client', seed: 486 },
  { name: 'Delivered: a refresh swallows a cookie', seed: 817 },
  { name: 'Few: a fetch although a copy is fresh', seed: 49 },
  { name: 'Few: a read fetches although a stale copy may answer it', seed: 330 },
  { name: 'Right: a 200 where the origin gives 403', seed: 2049 },
  { name: 'Right: a 206 where the origin gives 200', seed: 139 },
  { name: 'Right: a 304 has the nonce of another body', seed: 1522 },
  { name: 'Right: a read misses a write', seed: 725 },
  { name: 'Right: a response is kept for too long', seed: 1008 },
  { name: 'Right: a response is kept that may not be', seed: 25 },
  { name: 'Right: a response outlives its purge', seed: 208 },
  { name: 'Right: another content-type than the origin gives', seed: 132 },
  { name: 'Right: responseHeaders makes an error cacheable', seed: 19 },
  { name: 'Right: the origin gets a header that requestHeaders removes', seed: 24 },
  { name: 'Soon: a read waits although a copy is fresh', seed: 269 },
  { name: 'Soon: a read waits although a copy is stale-while-revalidate', seed: 496 },
  { name: 'Soon: a read waits on after a response that is for it', seed: 1032 },
  { name: 'Soon: an error although a stale copy may answer', seed: 2386 },
  { name: 'Soon: http_request_denied without a cause', seed: 936 },
]
