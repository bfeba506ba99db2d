//! Which keys a script can use, as far as its text shows.
//!
//! A script that provably uses only the keys that it declares can run on their server as it is. Any other can be given a
//! [guard](Analysis::guarded), which stops it before it uses a key of another slot.
//!
//! The parser builds no tree. It follows what each variable can hold, and reads the text again until that settles.

mod calls;
mod guard;
mod lexer;
mod parser;
mod values;

pub use guard::{STRAYED, STRAYED_IN_TIME};

/// From narrowest to widest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Only the keys in KEYS.
    Declared,
    /// Also keys that start with one of those.
    Extended,
    /// Keys whose names are known only when it runs.
    Built,
    /// It looks at the whole keyspace, changes database, or calls in a way that a guard could not follow.
    Anywhere,
}

pub struct Analysis {
    pub reach: Reach,
    checks: Vec<calls::Check>,
}

/// Analyses a script, or a library with all its functions. What is not Lua counts as reaching [`Reach::Anywhere`].
pub fn analyse(source: &[u8]) -> Analysis {
    let (reach, checks) = parser::follow(source).unwrap_or((Reach::Anywhere, Vec::new()));
    Analysis { reach, checks }
}

impl Analysis {
    /// The `source` of a [`Reach::Built`] script, made to fail with [`STRAYED`] rather than leave one slot. `rules` are the
    /// colocated prefixes with their slots, longest first. Its lines keep their numbers.
    ///
    /// It does not check names that extend a declared key. It takes two more arguments: the slot, and a prefix that only that slot's keys have. That is empty if the slot has
    /// the whole database.
    pub fn guarded(&self, source: &[u8], rules: &[(&[u8], u16)]) -> Vec<u8> {
        guard::wrap(source, lexer::start_of_code(source), &self.checks, rules)
    }
}

#[cfg(test)]
mod tests {
    use super::Reach::{Anywhere, Built, Declared, Extended};
    use super::*;

    #[test]
    fn reach_is_never_understated_and_common_scripts_are_proved() {
        let cases = [
            (Declared, "return 1"),
            (Declared, "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end"),
            (
                Declared,
                "#!lua flags=no-writes\nlocal r, k = redis.call, KEYS[2] return r(\"G\\69T\", k) -- ]]",
            ),
            (Declared, "for i, k in ipairs(KEYS) do redis.pcall([[SET]], k, ARGV[i] .. 'x') end"),
            (
                Declared,
                "return redis.call('MGET', unpack(KEYS)), redis.call('time'), redis.call('publish', ARGV[1], 1)",
            ),
            (
                Declared,
                "local function f(k, n) return redis.call('INCRBY', k, n) end f(KEYS[1], 1) f(KEYS[#KEYS], 2)",
            ),
            (
                Declared,
                "local k if ARGV[1] then k = KEYS[1] end redis.call('HSET', k or KEYS[2], unpack(ARGV))",
            ),
            (Declared, "pcall(redis.call, 'object', 'encoding', table.remove(KEYS, 1))"),
            (Declared, "redis.call('ZUNIONSTORE', KEYS[1], 2, KEYS[2], KEYS[3], 'WEIGHTS', ARGV[1], 2)"),
            (Declared, "redis.call('XREAD', 'COUNT', ARGV[1], 'STREAMS', KEYS[1], ARGV[2])"),
            (
                Declared,
                "#!lua name=l\nlocal function f(keys) return redis.call('GET', keys[1]) end redis.register_function('f', f)",
            ),
            (
                Declared,
                "#!lua name=l\nredis.register_function{function_name='f', callback=function(k) redis.call('GET', k[1]) end}",
            ),
            (Extended, "redis.call('GET', KEYS[1] .. ':x')"),
            (Extended, "local k = KEYS[1] for n = 1, 2 do redis.call('DEL', k, k .. n + 1) k = k .. '.' end"),
            (Built, "redis.call('GET', 'x' .. KEYS[1])"),
            (Built, "redis.call('GET', KEYS[1] + 1 .. 'x')"),
            (Built, "redis.call('GET', #KEYS[1] .. 'x')"),
            (Built, "redis.call('GET', KEYS[1] .. 'x' == ARGV[1] and 'y')"),
            (Built, "redis.call('GET', KEYS[1] .. setmetatable({}, {__concat = function() return 'x' end}))"),
            (Built, "redis.call('GET', 'literal')"),
            (Built, "redis.call('MSET', KEYS[1], 1, ARGV[1], 2)"),
            (Built, "redis.call('DEL', KEYS[1], unpack(ARGV))"),
            (Built, "redis.call('GET', unpack(ARGV))"),
            (Built, "redis.call(ARGV[1], KEYS[1])"),
            (Anywhere, "redis.call(unpack(ARGV))"),
            (Built, "KEYS[1] = 'other' redis.call('GET', KEYS[1])"),
            (Built, "redis.call('GET', KEYS[1]) table.insert(KEYS, 1, 'other')"),
            (Built, "local t = {KEYS} t[1][1] = 'other' redis.call('GET', KEYS[1])"),
            (Built, "local k = KEYS[1] while true do redis.call('GET', k) k = ARGV[1] end"),
            (Built, "local KEYS = ARGV redis.call('GET', KEYS[1])"),
            (Built, "for k in pairs(KEYS) do redis.call('GET', k) end"),
            (Built, "local function f(k) redis.call('GET', k) end f(KEYS[1]) f(ARGV[1])"),
            (Built, "local function f(k) redis.call('GET', k) end f(KEYS[1]) table.sort(ARGV, f)"),
            (Built, "local function f(a, k) redis.call('GET', k) end f(1, KEYS[1]) f(unpack(ARGV))"),
            (Built, "local t = {} function t:f(k) redis.call('GET', k) end t:f(KEYS[1])"),
            (Built, "local function f(...) (...)[1] = 'other' end f(KEYS) redis.call('GET', KEYS[1])"),
            (Built, "redis.call('ZUNION', ARGV[1], KEYS[1], ARGV[2])"),
            (Anywhere, "redis.call('KEYS', '*')"),
            (Anywhere, "redis.call('select', 1)"),
            (Anywhere, "redis.call('SORT', KEYS[1], 'BY', 'w_*')"),
            (Anywhere, "redis.call('SORT', KEYS[1], ARGV[1], ARGV[2])"),
            (Anywhere, "redis.call('JSON.GET', KEYS[1])"),
            (Anywhere, "local t = {c = redis.call} t.c('GET', 'x')"),
            (Anywhere, "local r = ARGV[1] and redis or {} r.call('GET', 'x')"),
            (Anywhere, "redis[ARGV[1]]('GET', 'x')"),
            (Anywhere, "local function f() return redis.call end f()('GET', 'x')"),
            (Anywhere, "_G.redis.call('GET', 'x')"),
            (Anywhere, "loadstring(ARGV[1])()"),
            (Anywhere, "unpack = function() return 'x' end redis.call('GET', unpack(KEYS))"),
            (Anywhere, "return ("),
        ];
        for (reach, source) in cases {
            assert_eq!(analyse(source.as_bytes()).reach, reach, "{source}");
        }
        assert_eq!(analyse(format!("return {}", "(".repeat(100_000)).as_bytes()).reach, Anywhere);
        assert_eq!(analyse(format!("return {}1", "1+".repeat(100_000)).as_bytes()).reach, Declared);
    }
}
