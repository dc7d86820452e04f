-- One log of the fleet in Redis. One call merges the caller's records in and, in a sync, reads on in the log.
--
-- records  hash: id -> "stamp expires target", and the fields format, epoch and head
-- log      sorted set: id by the position of its latest change
-- expiry   sorted set: id by the time at which it may go
-- bell     stream with one entry, whose id is the head; idle nodes block on it
-- recent   sorted set: the last of the log's entries that were new changes, and not sent again
-- visit    string "epoch head": what the calling node was last told
local records, log, expiry, bell, recent, visit = unpack(KEYS)
local known_epoch, known_head, pulled, batch = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
local new_records = tonumber(ARGV[5])
local FORMAT, OWN_FIELDS, VISIT_SECONDS = '1', 3, 30 * 86400

local function digits(number)
  return string.format('%.0f', number)
end

local time = redis.call('TIME')
local format, epoch, head = unpack(redis.call('HMGET', records, 'format', 'epoch', 'head'))
if format and format ~= FORMAT then
  return redis.error_reply('FORMAT its records are in format ' .. format .. ', and this release reads ' .. FORMAT)
end

-- Flushed, or evicted in part: begin a new epoch, which has every node send all that it holds.
if not epoch or redis.call('HLEN', records) ~= redis.call('ZCARD', log) + OWN_FIELDS then
  -- Counting on from the time keeps the head above any that a blocked node is waiting behind.
  epoch = digits(time[1] * 1e6 + time[2])
  head = epoch
  redis.call('UNLINK', records, log, expiry, bell, recent)
  redis.call('HSET', records, 'format', FORMAT, 'epoch', epoch, 'head', head)
end
head = tonumber(head)

-- If Redis has forgotten the last sync, it went back to an older copy, and may have forgotten records too.
if visit and known_epoch ~= '' then
  local noted_epoch, noted_head = string.match(redis.call('GET', visit) or '', '(%d+) (%d+)')
  if epoch ~= known_epoch or noted_epoch ~= known_epoch or tonumber(noted_head) < known_head then
    return false
  end
end

local head_before, stamp_before = head, 0
for at = 6, #ARGV, 4 do
  local id, stamp, expires, target = ARGV[at], tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2]), ARGV[at + 3]
  local held_stamp, held_expires = string.match(redis.call('HGET', records, id) or '', '^(%d+) (%d+)')
  held_stamp, held_expires = tonumber(held_stamp) or 0, tonumber(held_expires) or 0
  stamp_before = held_stamp
  if stamp > held_stamp or expires > held_expires then
    head, stamp, expires = head + 1, digits(math.max(stamp, held_stamp)), digits(math.max(expires, held_expires))
    redis.call('HSET', records, id, stamp .. ' ' .. expires .. ' ' .. target, 'head', digits(head))
    redis.call('ZADD', log, digits(head), id)
    redis.call('ZADD', expiry, expires, id)
    if at < 6 + 4 * new_records then
      redis.call('ZADD', recent, digits(head), id)
    end
  end
end
if head > head_before then
  redis.call('XADD', bell, 'MAXLEN', 1, digits(head) .. '-0', 'changes', head - head_before)
  redis.call('ZREMRANGEBYRANK', recent, 0, -batch - 1)
end
if not visit then
  return stamp_before
end

for _, id in ipairs(redis.call('ZRANGEBYSCORE', expiry, '-inf', '(' .. time[1], 'LIMIT', 0, batch)) do
  redis.call('HDEL', records, id)
  redis.call('ZREM', log, id)
  redis.call('ZREM', expiry, id)
end

local entries, news = redis.call('ZRANGEBYSCORE', log, '(' .. pulled, '+inf', 'WITHSCORES', 'LIMIT', 0, batch), {}
for at = 1, #entries, 2 do
  news[#news + 1] = redis.call('HGET', records, entries[at])
end
local reached = #news < batch and head or tonumber(entries[#entries])

-- A node that is behind gets the latest changes out of turn. The first release keeps no `recent`, so its changes are
-- found at the end of the log.
local latest = {}
if reached < head then
  for _, key in ipairs({recent, log}) do
    local after = '(' .. digits(math.max(known_head, reached))
    for _, id in ipairs(redis.call('ZREVRANGEBYSCORE', key, '+inf', after, 'LIMIT', 0, batch)) do
      latest[#latest + 1] = redis.call('HGET', records, id) or nil
    end
  end
end
redis.call('SET', visit, epoch .. ' ' .. digits(head), 'EX', VISIT_SECONDS)
return {epoch, head, reached, news, latest}
