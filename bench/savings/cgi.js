// As much of CGI as `git http-backend` needs.
import { spawn } from 'node:child_process'
import { buffer } from 'node:stream/consumers'

export async function runCgi([command, ...args], environment, req, res) {
  const { pathname, search } = new URL(req.url, 'http://127.0.0.1')
  const headers = Object.entries(req.headers).map(([name, value]) => [
    `HTTP_${name.toUpperCase().replaceAll('-', '_')}`,
    value,
  ])
  const env = {
    ...Object.fromEntries(headers),
    ...environment,
    REQUEST_METHOD: req.method,
    PATH_INFO: pathname,
    QUERY_STRING: search.slice(1),
    CONTENT_TYPE: req.headers['content-type'],
    CONTENT_LENGTH: req.headers['content-length'],
  }
  const child = spawn(command, args, { env, stdio: ['pipe', 'pipe', 'inherit'] })
  // The program may end without reading its input.
  req.pipe(child.stdin.on('error', () => {}))
  const output = await buffer(child.stdout)
  const end = output.indexOf('\r\n\r\n')
  if (end < 0) return res.writeHead(502).end()
  const lines = output.toString('latin1', 0, end).split('\r\n')
  const { Status = '200', ...fields } = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2)))
  res.writeHead(Number.parseInt(Status, 10), fields).end(output.subarray(end + 4))
}
