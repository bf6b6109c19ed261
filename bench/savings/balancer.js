// A browser that added a header itself would send preflights for it. So each gets a forward proxy, which adds it.
import { createServer, request } from 'node:http'
import { serve } from './serve.js'

export function startBalancer(added) {
  const server = createServer((req, res) => {
    // Chromium also calls its maker, and nothing here should leave the machine.
    if (!req.url.startsWith('http://127.0.0.1:')) return res.destroy()
    const { 'proxy-connection': _, ...headers } = req.headers
    const onward = request(req.url, { method: req.method, headers: { ...headers, ...added }, agent: false }, (answer) =>
      answer.pipe(res.writeHead(answer.statusCode, answer.rawHeaders)),
    )
    req.pipe(onward.on('error', () => res.destroy()))
  })
  return serve(server)
}
