// The steps that must each happen at once in Redis.
import type { Redis } from 'ioredis'
import { LEASE_TIME } from './backend.js'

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
  renew(key: string, holder: string): Promise<number>
  release(key: string, holder: string): Promise<number>
  sendToMany(message: Buffer, ...channels: string[]): Promise<number>
  publishAtPrimary(unusedKey: string, channel: string, message: Buffer): Promise<number>
}

export function defineScripts(redis: Redis): Redis & Scripts {
  redis.defineCommand('claim', { numberOfKeys: 1, lua: CLAIM })
  redis.defineCommand('renew', { numberOfKeys: 1, lua: ifHeld(`'PEXPIRE', KEYS[1], ${LEASE_TIME}`) })
  redis.defineCommand('release', { numberOfKeys: 1, lua: ifHeld(`'DEL', KEYS[1]`) })
  redis.defineCommand('sendToMany', { numberOfKeys: 0, lua: SEND })
  redis.defineCommand('publishAtPrimary', { numberOfKeys: 1, lua: PUBLISH_AT_PRIMARY })
  return redis as Redis & Scripts
}
