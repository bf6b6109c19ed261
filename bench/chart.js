// Draws the latency benchmark as an SVG of two panels.
const [TOP, BOTTOM, WIDTH] = [70, 290, 340]
const [DIRECT, PROXIED, SOFT] = ['#b85400', '#1f62d0', '#59636f']

const text = (x, y, words, more = '') => `<text x="${x}" y="${y.toFixed(1)}" ${more}>${words}</text>`

/** `scale` takes a value to a height from 0 to 1. A line is its points, its colour, and whether it is dashed. */
function panel(left, title, scale, ticks, lines) {
  const x = (load) => left + (WIDTH * load) / 10
  const y = (value) => BOTTOM - (BOTTOM - TOP) * scale(value)
  const path = ([points, colour, isDashed]) =>
    `<polyline points="${points.map(([load, value]) => `${x(load)},${y(value).toFixed(1)}`).join(' ')}" fill="none" stroke="${colour}" stroke-width="2.5"${isDashed ? ' stroke-dasharray="6 4"' : ''}/>`
  return [
    text(left, TOP - 14, title, 'font-weight="bold" fill="#1b2129"'),
    ...ticks.flatMap(([value, label]) => [
      `<path d="M${left} ${y(value).toFixed(1)}h${WIDTH}" stroke="#dce0e5"/>`,
      text(left - 6, y(value) + 4, label, 'text-anchor="end"'),
    ]),
    ...[1, 2, 3, 5, 7, 10].map((load) => text(x(load), BOTTOM + 18, `${load}×`, 'text-anchor="middle"')),
    text(left + WIDTH / 2, BOTTOM + 38, "load, as a multiple of the origin's capacity", 'text-anchor="middle"'),
    ...lines.map(path),
  ]
}

export function drawChart({ direct, proxied, seconds, capacity }) {
  const linesOf = (value, isDashed) =>
    [
      [direct, DIRECT],
      [proxied, PROXIED],
    ].map(([rows, colour]) => [rows.map((row) => [row.load, value(row)]), colour, isDashed])
  const times = [
    [100, '0.1 s'],
    [300, '0.3 s'],
    [1000, '1 s'],
    [3000, '3 s'],
    [10_000, 'gave up'],
  ]
  const rates = [0, 1, 2.5, 5, 7.5, 10].map((load) => [load * capacity, load * capacity])
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 345" font-family="sans-serif" font-size="13" fill="${SOFT}">`,
    '<title>Latency and origin fetches as load rises, straight to the origin and through the proxy</title>',
    '<rect width="840" height="345" fill="#fff"/>',
    text(70, 24, '━ straight to the origin', `fill="${DIRECT}" font-weight="bold"`),
    text(270, 24, '━ through the proxy', `fill="${PROXIED}" font-weight="bold"`),
    ...panel(70, 'Latency: median, and 99th percentile dashed', (ms) => Math.max(0, Math.log10(ms / 100) / 2), times, [
      ...linesOf(({ p50 }) => p50),
      ...linesOf(({ p99 }) => p99, true),
    ]),
    ...panel(
      475,
      'Requests a second that reach the origin',
      (rate) => rate / (10 * capacity),
      rates,
      linesOf(({ fetches }) => fetches / seconds),
    ),
    '</svg>\n',
  ].join('\n')
}
