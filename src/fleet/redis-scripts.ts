// The steps that must each happen at once in Redis.
import type { Redis } from 'ioredis'
import { STEPS, TURNS } from '../upstream/rate-log.js'
import { KEPT, LEASE_TIME } from './backend.js'

// A lease's value is "<holder> <microseconds when it was taken>". Whatever else is there is returned as the holder,
// which no process will recognise.
const CLAIM = `
local time = redis.call('TIME')
local now = time[1] .. string.format('%06d', time[2])
local value = redis.call('GET', KEYS[1])
if value then
  local holder, since = string.match(value, '^(%S+) (%d+)$')
  if not holder then return {value, 0} end
  if holder ~= ARGV[2] then return {holder, now - since} end
end
redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. now, 'PX', ${LEASE_TIME})
return {ARGV[1], 0}`

const KEEP = `
local holder = string.match(redis.call('GET', KEYS[1]) or '', '^%S+')
if holder and string.sub(holder, -1) ~= '${KEPT}' and holder .. '${KEPT}' ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1] .. ' 0', 'PX', ARGV[2])
return 1`

// As RateLog.take. The value is "<milliseconds when they are free>:<places> ...". It needs only the commands that leases need.
const TAKE_PERMITS = `
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local limit, period, wanted, margin, maxWait = ARGV[1] + 0, ARGV[2] + 0, ARGV[3] + 0, ARGV[4] + 0, ARGV[5] + 0
local log, free, delay, first = {}, limit, 0, 1
for freeAt, count in string.gmatch(redis.call('GET', KEYS[1]) or '', '(%d+):(%d+)') do
  if freeAt + 0 > now then log[#log + 1], free = {freeAt + 0, count + 0}, free - count end
end
local granted, last = math.min(wanted, free), 0
while free <= 0 do
  last = last + 1
  free, delay = free + log[last][2], log[last][1] - now
  granted = math.min(wanted, free, math.ceil(limit / ${TURNS}))
end
if delay > maxWait then granted = 0 end
if granted > 0 then
  if last > 0 then first, log[last][2] = last, free - granted end
  local step = math.ceil(period / ${STEPS})
  local freeAt, newest = step * math.ceil((now + delay + margin + period) / step), log[#log]
  if newest and newest[1] >= freeAt then newest[2] = newest[2] + granted else log[#log + 1] = {freeAt, granted} end
end
local parts = {}
for i = first, #log do if log[i][2] > 0 then parts[#parts + 1] = string.format('%.0f:%d', log[i][1], log[i][2]) end end
local text = table.concat(parts, ' ')
if granted > 0 then redis.call('SET', KEYS[1], text, 'PX', string.format('%.0f', log[#log][1] - now + 1)) end
return {granted, tostring(delay), string.format('%.3f', now), text}`

const ifHeld = (command: string): string => `
local value = redis.call('GET', KEYS[1])
if value and string.sub(value, 1, #ARGV[1] + 1) == ARGV[1] .. ' ' then return redis.call(${command}) end
return 0`

// One upload of a body, however many processes wait for it.
const SEND = `
local listeners = 0
for i = 2, #ARGV do listeners = listeners + redis.call('PUBLISH', ARGV[i], ARGV[1]) end
return listeners`

// A replica accepts PUBLISH, and tells nobody but its own clients. It refuses the DEL, whose key never exists.
// PUBLISH also counts clients that watch with PSUBSCRIBE, and a writer would wait in vain for those to confirm.
const PUBLISH_AT_PRIMARY = `
redis.call('DEL', KEYS[1])
local receivers = redis.call('PUBLISH', ARGV[1], ARGV[2])
return redis.pcall('PUBSUB', 'NUMSUB', ARGV[1])[2] or receivers`

export interface Scripts {
  claim(key: string, holder: string, replacing: string): Promise<[string, number]>
  keep(key: string, holder: string, lifetime: number): Promise<number>
  /** Gives the number granted, their delay, the time now, and the log. */
  takePermits(key: string, ...request: number[]): Promise<[number, string, string, string]>
  renew(key: string, holder: string): Promise<number>
  release(key: string, holder: string): Promise<number>
  sendToMany(message: Buffer, ...channels: string[]): Promise<number>
  publishAtPrimary(unusedKey: string, channel: string, message: Buffer): Promise<number>
}

export function defineScripts(redis: Redis): Redis & Scripts {
  redis.defineCommand('claim', { numberOfKeys: 1, lua: CLAIM })
  redis.defineCommand('keep', { numberOfKeys: 1, lua: KEEP })
  redis.defineCommand('takePermits', { numberOfKeys: 1, lua: TAKE_PERMITS })
  redis.defineCommand('renew', { numberOfKeys: 1, lua: ifHeld(`'PEXPIRE', KEYS[1], ${LEASE_TIME}`) })
  redis.defineCommand('release', { numberOfKeys: 1, lua: ifHeld(`'DEL', KEYS[1]`) })
  redis.defineCommand('sendToMany', { numberOfKeys: 0, lua: SEND })
  redis.defineCommand('publishAtPrimary', { numberOfKeys: 1, lua: PUBLISH_AT_PRIMARY })
  return redis as Redis & Scripts
}
