import { PEERS } from './targets.js'

const COLUMNS = {
  software: ['before'],
  asked: ['requests', 0],
  rate: ['requests/s', 0],
  ms: ['ms', 0],
  worstMs: ['worst ms', 0],
  latency: ['ms a request', 2],
  ratio: ['first ÷ this', 2],
  speed: ['speed ÷ the first', 2],
  cpuMicros: ['CPU µs a request', 0],
  cpu: ['CPU ÷ the first', 2],
  redisMicros: ['Redis µs a request', 0],
  share: ['% of CPU time', 1],
  kept: ['% of capacity answered', 1],
  withoutAuto: ['% without `--auto`', 0],
  underAuto: ['% with `--auto`', 1],
  meanToDirect: ['mean wait ÷ direct', 3],
  p99ToDirect: ['p99 ÷ direct', 2],
  first: ['% in the first burst', 0],
  later: ['% in later bursts', 0],
  live: ['% with the live lines', 0],
  questions: ['questions', 0],
  foretold: ['% that advice foretold', 1],
  answered: ['% with yes to each', 1],
  byHand: ['% by hand', 1],
  bytesAnswered: ['% of bytes with yes to each', 1],
  bytesByHand: ['% of bytes by hand', 1],
  best: ['% at best', 0],
  bestByLanguage: ['% at best with languages apart', 0],
  firstByte: ['median ms to first byte', 0],
  lastFirstByte: ["last client's", 0],
  fastSeconds: ['median s to end', 1],
  slowSeconds: ["slow clients'", 1],
  pause: ['longest pause, ms', 0],
  charged: ['MB charged afterwards', 1],
  descriptors: ['more descriptors afterwards', 0],
  grown: ['MB of growth', 0],
  firstMs: ['ms to the first answer', 0],
  cpuSeconds: ['CPU s', 1],
  p50: ['p50 ms', 0],
  p99: ['p99 ms', 0],
  p999: ['p99.9 ms', 0],
  saved: ['% of fetches saved', 1],
  bytesSaved: ['% of bytes saved', 1],
  reads: ['reads', 0],
  writes: ['writes', 0],
  purges: ['purges', 0],
  hits: ['hits', 0],
  stale: ['reads behind an own write', 0],
  fetches: ['origin fetches', 0],
  refused: ['429s', 0],
  failed: ['failed calls', 0],
  used: ['share of the rate used', 3],
  megabytes: ['peak MB', 0],
  ofLimit: ["÷ the container's limit", 2],
  atRest: ['MB at rest', 0],
  wrong: ['wrong answers', 0],
  wrongWithoutAuto: ['wrong without `--auto`', 0],
}

/** In Markdown, with the columns that the rows have. A wrong answer from this proxy fails the run. */
export function printTable(title, rows) {
  const columns = Object.entries(COLUMNS).filter(([key]) => key in rows[0])
  const line = (cells) => console.log(`| ${cells.join(' | ')} |`)
  console.log(`\n### ${title}\n`)
  line(['', ...columns.map(([, [label]]) => label)])
  line(['---', ...columns.map(([key]) => (typeof rows[0][key] === 'string' ? '---' : '---:'))])
  for (const row of rows) {
    line([
      row.name,
      ...columns.map(([key, [, digits]]) =>
        row[key].toLocaleString('en', { minimumFractionDigits: digits, maximumFractionDigits: digits }),
      ),
    ])
  }
  if (rows.some(({ name, wrong }) => wrong > 0 && !(name in PEERS))) process.exitCode = 1
}
