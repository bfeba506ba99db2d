-- Applies a batch of the dashboard's writes, if it is still the writer, and counts the keys that it adds.
-- KEYS: the ledger, the staging key and, in an import, the set of imported names.
-- ARGV: the writer's field, its token, the count's field, `replace` or `keep`, and then the operations.
local ARGV, try, type = ARGV, redis.pcall, type
local imported, existing = KEYS[3], ARGV[4]
local admits_all = existing == 'replace' and not imported
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end

local function hidden_keys()
  if imported then return redis.call('EXISTS', KEYS[2], imported) end
  return redis.call('DBSIZE')
end

-- Returns whether the key may be written and, if not, any error that this amounts to.
local function admit(key)
  local is_taken = existing ~= 'replace' and redis.call('EXISTS', key) == 1
  if not imported then return not is_taken end
  if is_taken and redis.call('SISMEMBER', imported, key) == 0 then return false, { err = 'CONFLICT ' .. key } end
  local reply = try('SADD', imported, key)
  return type(reply) == 'number', reply
end

local before, at, last, outcome = hidden_keys(), 5, #ARGV, 1
while at <= last do
  local operation, key, is_admitted, reply = ARGV[at], ARGV[at + 1], false, nil
  if operation == 'r' and admits_all and ARGV[at + 2] == '0' then -- The common case, with the least work.
    reply = try('RESTORE', key, '0', ARGV[at + 3], 'REPLACE')
    at = at + 4
  elseif operation == 'r' then -- Restore.
    is_admitted, reply = admit(key)
    if is_admitted then reply = try('RESTORE', key, ARGV[at + 2], ARGV[at + 3], 'REPLACE', 'ABSTTL') end
    at = at + 4
  elseif operation == 'd' then -- Delete a copy.
    if imported then is_admitted = redis.call('SREM', imported, key) == 1 else is_admitted = admits_all end
    if is_admitted then reply = try('UNLINK', key) end
    at = at + 2
  elseif operation == 'p' then -- Promote the staging key.
    is_admitted, reply = admit(key)
    if is_admitted then
      redis.call('UNLINK', key)
      if redis.call('EXISTS', KEYS[2]) == 1 then reply = try('RENAME', KEYS[2], key) end
    end
    at = at + 2
  else -- Run a command of so many arguments.
    local count = tonumber(operation)
    reply = try(unpack(ARGV, at + 1, at + count))
    at = at + count + 1
  end
  if type(reply) == 'table' and reply.err then
    outcome = reply
    break
  end
end

local added = hidden_keys() - before
if added ~= 0 then redis.call('HINCRBY', KEYS[1], ARGV[3], added) end
return outcome
