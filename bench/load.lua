-- wrk's script. Arguments: prefix, keys (0 for no two alike, or -n for that with small crowds on n hot keys), body size,
-- percent of writes, burst size (0 for none),
-- and who asks: none, visitors (browser headers, five of which differ each time), tracked (visitors with analytics
-- cookies), users (with a session and an ETag too) or rpc (JSON-RPC calls, each with an id of its own).
local ffi = require("ffi")
ffi.cdef("typedef struct { long seconds, nanoseconds; } moment; int clock_gettime(int, moment *);")

local prefix, keys, size, writes, burst, crowd
local sent, answered, delays = 0, 0, 0
local outstanding, prepared = {}, {}
wrong = 0

local JSON = { ["Content-Type"] = "application/json" }
local VISITOR = table.concat({
  "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/%d.0.0.0 Safari/537.36",
  "Accept: application/json, text/plain, */*",
  "Accept-Language: en-GB,en;q=0.9",
  "Accept-Encoding: gzip, deflate, br, zstd",
  "Referer: https://app.example.com/reports/%d",
  "Origin: https://app.example.com",
  "Sec-Fetch-Site: same-site",
  "Sec-Fetch-Mode: cors",
  "Sec-Fetch-Dest: empty",
  "X-Forwarded-For: 10.0.%d.%d",
  "X-Request-Id: 5f0c2a9e-7b1d-4c3e-9a8f-%012x",
  "traceparent: 00-4bf92f3577b34da6%016x-%016x-01",
  "",
}, "\r\n")
local TRACKED = "Cookie: _ga=GA1.1.%d.1700000000; _fbp=fb.1.1700000000000.%d\r\n"
local CALL = '{"jsonrpc":"2.0","id":%d,"method":"eth_getLogs","params":[]}'
local USER = 'Cookie: _ga=GA1.1.%d.1700000000; sid=%032x\r\nIf-None-Match: "old-%d"\r\n'

local function say(text)
  io.write(text, "\n")
  io.flush()
end

local function monotonic_ms()
  local now = ffi.new("moment")
  ffi.C.clock_gettime(1, now)
  return tonumber(now.seconds) * 1e3 + tonumber(now.nanoseconds) / 1e6
end

function init(args)
  prefix, keys, size, writes, burst = args[1], tonumber(args[2]), tonumber(args[3]), tonumber(args[4]), tonumber(args[5])
  crowd = args[6]
  local head, tail = wrk.format("GET", "@@"):match("^(.-)@@(.*)$")
  prepared.head, prepared.tail, prepared.open = head, tail, tail:sub(1, -3)
  if burst > 0 then
    -- Each connection asks once.
    delay = function()
      delays = delays + 1
      return delays <= burst and 0 or 600000
    end
  end
end

function request()
  sent = sent + 1
  local key = keys > 0 and sent % keys or sent
  if keys < 0 and sent % 300 < 3 then key = math.floor(sent / 300) % -keys end
  local target = prefix .. string.format("%0" .. (32 - #prefix) .. "d", key)
  outstanding[target] = (outstanding[target] or 0) + 1
  if sent == burst then say("sent") end
  if writes > 0 and math.random(100) <= writes then return wrk.format("POST", target, JSON, "{}") end
  if crowd == "rpc" then
    outstanding[tostring(sent)] = 1
    return wrk.format("POST", target, JSON, string.format(CALL, sent))
  end
  if crowd ~= "none" then
    local own = string.format(VISITOR, 100 + sent % 41, sent % 997, sent % 251, sent % 241, sent, sent, sent)
    if crowd == "users" then own = own .. string.format(USER, sent, sent, sent % 50) end
    if crowd == "tracked" then own = own .. string.format(TRACKED, sent, sent) end
    return prepared.head .. target .. prepared.open .. own .. "\r\n"
  end
  return prepared.head .. target .. prepared.tail
end

function response(status, _, body)
  local id = crowd == "rpc" and body:match('^{"jsonrpc":"2.0","id":(%d+),')
  local target = id or body:sub(1, 32)
  local count = outstanding[target]
  if status ~= 200 or #body ~= size + (id and #id or 0) or not count then
    wrong = wrong + 1
  else
    outstanding[target] = count > 1 and count - 1 or nil
  end
  answered = answered + 1
  if answered == burst then say(string.format('{"lastAt":%.3f,"wrong":%d}', monotonic_ms(), wrong)) end
end

local only_thread
function setup(thread) only_thread = thread end

function done(summary, latency)
  local errors = summary.errors
  say(string.format('{"requests":%d,"seconds":%.4f,"p99":%.2f,"wrong":%d}', summary.requests, summary.duration / 1e6,
    latency:percentile(99) / 1e3, only_thread:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout))
end
