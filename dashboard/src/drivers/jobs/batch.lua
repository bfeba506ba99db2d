-- Applies a batch of the dashboard's writes, if it is still the writer, and counts the keys that it adds.
-- KEYS: the hash of duplicate-key counts, the staging key and the names that the job has written.
-- ARGV: the writer's field, its token, the prefix of the job's fields, the mode, the tag of the source, how many
-- keys this server may lose by consent, the selected database, and then the operations.
local ARGV, try, type = ARGV, redis.pcall, type
local counts, names, mode, tag = KEYS[1], KEYS[3], ARGV[4], ARGV[5]
local admits_all = mode == 'overwrite'
if redis.call('HGET', counts, ARGV[1]) ~= ARGV[2] then return 0 end

local function hidden_keys()
  if mode == 'import' then return redis.call('EXISTS', KEYS[2], names) end
  return redis.call('DBSIZE')
end

-- The losses are counted in that hash, so that neither a retry nor a second source starts from zero.
local lost_field, allowance, lost = ARGV[3] .. 'lost', nil, 0
local function may_lose_one()
  if not allowance then
    allowance = tonumber(ARGV[6])
    for database = 0, 15 do
      redis.call('SELECT', database)
      allowance = allowance - (tonumber(redis.call('HGET', counts, lost_field)) or 0)
    end
    redis.call('SELECT', ARGV[7])
  end
  if lost >= allowance then return false end
  lost = lost + 1
  return true
end

-- Returns whether the key may be written and, if not, any error that this amounts to.
local function admit(key, payload)
  if admits_all then return true end
  local is_taken, reply = redis.call('EXISTS', key) == 1, nil
  if mode == 'deliver' then
    -- What was delivered once is the owner's own, even if a client has deleted it since.
    if is_taken or redis.call('HEXISTS', names, tag .. key) == 1 then return false end
    reply = try('HSET', names, tag .. key, redis.sha1hex(payload))
  elseif is_taken and redis.call('SISMEMBER', names, tag .. key) == 0 and not may_lose_one() then
    return false, { err = 'CONFLICT ' .. key }
  else
    reply = try('SADD', names, tag .. key)
  end
  return type(reply) == 'number', reply
end

local function is_error(reply) return type(reply) == 'table' and reply.err end

local before, at, last, outcome = hidden_keys(), 8, #ARGV, 1
while at <= last do
  local operation, key, is_admitted, reply = ARGV[at], ARGV[at + 1], false, nil
  if operation == 'r' and admits_all and ARGV[at + 2] == '0' then -- The common case, with the least work.
    reply = try('RESTORE', key, '0', ARGV[at + 3], 'REPLACE')
    at = at + 4
  elseif operation == 'r' then -- Restore.
    is_admitted, reply = admit(key, ARGV[at + 3])
    if is_admitted then reply = try('RESTORE', key, ARGV[at + 2], ARGV[at + 3], 'REPLACE', 'ABSTTL') end
    -- A receipt for a key that did not arrive would cost the stray its life.
    if is_admitted and mode == 'deliver' and is_error(reply) then redis.call('HDEL', names, tag .. key) end
    at = at + 4
  elseif operation == 'd' then -- Delete a copy.
    is_admitted = admits_all or (mode ~= 'deliver' and redis.call('SREM', names, tag .. key) == 1)
    if is_admitted then reply = try('UNLINK', key) end
    at = at + 2
  elseif operation == 'p' then -- Promote the staging key.
    is_admitted, reply = admit(key, '')
    if is_admitted then
      redis.call('UNLINK', key)
      if redis.call('EXISTS', KEYS[2]) == 1 then reply = try('RENAME', KEYS[2], key) end
    end
    at = at + 2
  elseif operation == 'u' then -- Delete a key if it is unchanged: its payload has this digest.
    local payload = redis.call('DUMP', key)
    if payload and redis.sha1hex(payload) == ARGV[at + 2] then reply = try('UNLINK', key) end
    at = at + 3
  elseif operation == 'l' then -- Lose a key, by consent.
    if redis.call('EXISTS', key) == 1 then
      reply = may_lose_one() and try('UNLINK', key) or { err = 'CONFLICT ' .. key }
    end
    at = at + 2
  elseif operation == 'e' then -- Skip the next command unless a stream has this entry.
    local has_entry = #try('XRANGE', key, ARGV[at + 2], ARGV[at + 2]) > 0
    at = at + 3 + (has_entry and 0 or tonumber(ARGV[at + 3]) + 1)
  else -- Run a command of so many arguments.
    local count = tonumber(operation)
    reply = try(unpack(ARGV, at + 1, at + count))
    at = at + count + 1
  end
  if is_error(reply) then
    outcome = reply
    break
  end
end

local added = hidden_keys() - before
if added ~= 0 then redis.call('HINCRBY', counts, ARGV[3] .. 'keys', added) end
if lost > 0 then try('HINCRBY', counts, lost_field, lost) end
return outcome
