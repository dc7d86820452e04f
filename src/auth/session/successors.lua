-- One session's renewal in a fleet. The hash has the newest cookie and its generation, and, until `busy_until`,
-- the `owner` of the turn to renew and its `state`: renewing, failed or ended.
local key = KEYS[1]
local action, generation, owner, busy_ms, keep_ms, value = unpack(ARGV)
local FORMAT = '1'

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local format, newest, cookie, holder, state, busy_until =
  unpack(redis.call('HMGET', key, 'format', 'generation', 'cookie', 'owner', 'state', 'busy_until'))
if format and format ~= FORMAT then
  return redis.error_reply('FORMAT its sessions are in format ' .. format .. ', and this release reads ' .. FORMAT)
end

local function set(...)
  redis.call('HSET', key, 'format', FORMAT, ...)
  redis.call('PEXPIRE', key, keep_ms)
end
local function hold(new_state)
  set('owner', owner, 'state', new_state, 'busy_until', string.format('%.0f', now + busy_ms))
end

local is_newer = newest and tonumber(newest) > tonumber(generation)
if action == 'claim' then
  if is_newer then
    return {'newer', cookie}
  elseif busy_until and tonumber(busy_until) > now and holder ~= owner then
    return {state, ''}
  end
  hold('renewing')
  return {'yours', ''}
end

-- The action is the state that the owner leaves behind.
if value ~= '' and not is_newer then
  set('generation', generation, 'cookie', value)
end
if not holder or holder == owner then
  hold(action)
end
return {'done', ''}
