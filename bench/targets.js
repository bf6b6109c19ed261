// The proxies under test. The caches keep a response for the second that the origin allows, and collapse misses.
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { fileURLToPath } from 'node:url'
import { freePort, handleOn } from '../test/support/client.js'
import { COMMAND, flagsOf } from '../test/support/command.js'
import { startNginx } from './origins.js'
import { PROXY_CORE, scratch, start } from './processes.js'

export const OURS = 'singleflight-proxy'

const SMALL_CACHE = { room: '256M', base: scratch }

function folder(port, base) {
  const path = `${base}/${port}`
  mkdirSync(path)
  chmodSync(path, 0o777)
  return path
}

export const PEERS = {
  nginx: (port, origin, { room, base } = SMALL_CACHE) =>
    startNginx(
      PROXY_CORE,
      `proxy-${port}`,
      `proxy_cache_path ${folder(port, base)}/cache keys_zone=cache:64m inactive=2s max_size=${room} use_temp_path=off;
       upstream origin { server 127.0.0.1:${origin}; keepalive 256; keepalive_requests 100000000; }
       server { listen 127.0.0.1:${port} backlog=65535;
         location / { proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
           proxy_cache cache; proxy_cache_lock on; proxy_cache_lock_timeout 60s; proxy_cache_lock_age 60s;
           proxy_cache_use_stale updating; } }`,
    ),

  Varnish: (port, origin, { room, base } = SMALL_CACHE) => {
    const parameters = [
      'listen_depth=65535',
      'thread_pools=1',
      'thread_queue_limit=20000',
      'default_grace=1',
      'timeout_idle=60',
    ]
    const places = ['-n', folder(port, base), '-a', `127.0.0.1:${port}`, '-b', `127.0.0.1:${origin}`, '-T', 'none']
    return start(PROXY_CORE, 'varnishd', [
      '-F',
      '-j',
      'none',
      ...places,
      '-s',
      `malloc,${room}`,
      ...parameters.flatMap((text) => ['-p', text]),
    ])
  },

  'Traffic Server': (port, origin, { room, base } = SMALL_CACHE) => {
    const path = folder(port, base)
    const records = {
      'admin.user_id': process.getuid() === 0 ? 'trafficserver' : userInfo().username,
      local_state_dir: path,
      'log.logfile_dir': path,
      'log.logging_enabled': 0,
      'http.server_ports': `${port}:ip-in=127.0.0.1`,
      'exec_thread.autoconfig': 0,
      'exec_thread.limit': 1,
      'exec_thread.affinity': 0,
      'net.listen_backlog': 65_535,
      'net.connections_throttle': 18_000,
      'http.wait_for_cache': 1,
      'http.cache.required_headers': 0,
      'cache.enable_read_while_writer': 1,
      'cache.read_while_writer.max_retries': 1000,
      'http.cache.max_open_read_retries': 1000,
      'http.cache.open_write_fail_action': 5,
      'http.cache.max_open_write_retries': 1000,
      crash_log_helper: 'NULL',
    }
    const lines = Object.entries(records).map(
      ([name, value]) => `CONFIG proxy.config.${name} ${typeof value === 'number' ? 'INT' : 'STRING'} ${value}\n`,
    )
    writeFileSync(`${path}/records.config`, lines.join(''))
    writeFileSync(`${path}/remap.config`, `map / http://127.0.0.1:${origin}/\n`)
    writeFileSync(`${path}/storage.config`, `${path} ${room}\n`)
    writeFileSync(
      `${path}/ip_allow.yaml`,
      'ip_allow:\n  - { apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL }\n',
    )
    return start(PROXY_CORE, 'traffic_server', [], { PROXY_CONFIG_CONFIG_DIR: path })
  },
}

export function startNodePeer(name, origin) {
  const script = fileURLToPath(new URL('node-peer.js', import.meta.url))
  return startPeer(name, origin, (port) =>
    start(PROXY_CORE, process.execPath, [script, name, port, `http://127.0.0.1:${origin.port}`]),
  )
}

export async function startPeer(name, origin, launch = PEERS[name]) {
  const port = await freePort()
  const program = launch(port, origin.port)
  await program.listensOn(port)
  // Some start threads that choose their own cores.
  program.pin(PROXY_CORE)
  return { name, port, program }
}

/** With default settings, unless `settings` says otherwise. */
export async function startOurs(
  origin,
  settings = {},
  { name = OURS, cores = PROXY_CORE, nodeOptions = [], command = COMMAND } = {},
) {
  const [port, adminPort] = [await freePort(), await freePort()]
  const flags = flagsOf({ upstream: `127.0.0.1:${origin.port}`, port, adminPort, ...settings })
  const program = start(cores, process.execPath, [...nodeOptions, command, ...flags])
  await program.waitFor('start-up', () => program.output.includes('"listening"'))
  return {
    name,
    port,
    program,
    ...handleOn({ url: `http://127.0.0.1:${port}`, adminUrl: `http://127.0.0.1:${adminPort}` }),
  }
}
