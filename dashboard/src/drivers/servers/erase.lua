-- Removes what jobs that are over have left on a server: their duplicate-key counts, and their own keys.
-- It is one script for all databases, since a SWAPDB between two steps would carry a count past it.
-- KEYS: the hash of counts.
-- ARGV: the id of the last job that has started, and then those of the jobs that are not over.
local last_job, is_unfinished = tonumber(ARGV[1]), {}
for at = 2, #ARGV do is_unfinished[ARGV[at]] = true end

for database = 0, 15 do
  redis.call('SELECT', database)
  for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
    local job = string.match(field, '^1:(%d+):')
    if job and tonumber(job) <= last_job and not is_unfinished[job] then
      local part = string.match(field, ':writer:(%d+)$')
      if part then
        local suffix = job .. ':' .. part
        redis.call('UNLINK', '__slotway__:staging:' .. suffix, '__slotway__:copied:' .. suffix)
        redis.call('UNLINK', '__slotway__:imported:' .. job)
      end
      redis.call('HDEL', KEYS[1], field)
    end
  end
end
return 1
