"""A cache whose entries have tags. One script stores an entry, and another drops all that have a tag."""

import redis
from support import URL

connection = redis.from_url(URL)
store = connection.register_script("""
redis.call('SET', KEYS[1], ARGV[1], 'EX', 3600)
for at = 2, #ARGV do redis.call('SADD', 'tag:' .. ARGV[at], KEYS[1]) end""")
invalidate = connection.register_script("""
local dropped = 0
for _, key in ipairs(redis.call('SMEMBERS', KEYS[1])) do dropped = dropped + redis.call('DEL', key) end
redis.call('DEL', KEYS[1])
return dropped""")

pages = [f"page:{number}" for number in range(60)]
for number, page in enumerate(pages):
    store([page], ["text", "all", f"author-{number % 3}"])
assert invalidate(["tag:author-0"]) == 20
assert connection.mget(pages) == [None, b"text", b"text"] * 20
assert invalidate(["tag:all"]) == 40
assert connection.exists(*pages) == 0
