//! The table itself. A row gives a command's id, name, arity, first Redis version, routing class, flags,
//! the ACL categories that its flags do not imply, and its keys.

use super::{Begin, Categories, Command, Find, Flags, Group, KeyFlags, KeySpec, Route};

const fn key(at: usize) -> (Begin, Find) {
    range(at, 0, 1)
}

const fn range(first: usize, last: i32, step: usize) -> (Begin, Find) {
    (Begin::Index(first), Find::Range { last, step, limit: 0 })
}

const fn counted(at: usize, step: usize) -> (Begin, Find) {
    (Begin::Index(at), Find::Counted { step })
}

const fn after(word: &'static str, from: i32, last: i32, limit: usize) -> (Begin, Find) {
    (Begin::Keyword { word, from }, Find::Range { last, step: 1, limit })
}

const fn unknown() -> (Begin, Find) {
    (Begin::Unknown, Find::Unknown)
}

macro_rules! row {
    (
        $group:ident $id:ident $name:literal ($arity:literal) $since:tt $route:ident
        [$($flag:ident)*] [$($category:ident)*] [$($place:ident $numbers:tt $($key_flag:ident)*),*]
        $subcommands:expr
    ) => {{
        let flags = Flags::NONE$(.with(Flags::$flag))*;
        Command {
            id: CommandId::$id,
            name: $name,
            arity: $arity,
            flags,
            categories: Categories::NONE$(.with(Categories::$category))*.with_implied(flags),
            since: $since,
            group: Group::$group,
            key_specs: const { &[$({
                let (begin, find) = $place $numbers;
                KeySpec { begin, find, flags: KeyFlags::NONE$(.with(KeyFlags::$key_flag))* }
            }),*] },
            route: Route::$route,
            subcommands: const { $subcommands },
        }
    }};
}

macro_rules! table {
    ($($group:ident {$(
        $id:ident $name:literal $arity:tt $since:tt $route:ident $flags:tt $categories:tt $keys:tt
        $({$(
            $sub_id:ident $sub_name:literal $sub_arity:tt $sub_since:tt $sub_route:ident
            $sub_flags:tt $sub_categories:tt $sub_keys:tt;
        )*})?;
    )*})*) => {
        /// Names a command or subcommand. Cast to `usize`, it indexes a table of [`CommandId::COUNT`] entries;
        /// the numbers change between releases.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum CommandId {
            $($($id, $($($sub_id,)*)?)*)*
        }

        impl CommandId {
            /// How many commands and subcommands there are.
            pub const COUNT: usize = [$($($name, $($($sub_name,)*)?)*)*].len();
        }

        /// The top-level commands, family by family.
        pub static COMMANDS: &[Command] = &[$($(
            row!($group $id $name $arity $since $route $flags $categories $keys &[$($(
                row!($group $sub_id $sub_name $sub_arity $sub_since $sub_route $sub_flags $sub_categories $sub_keys &[]),
            )*)?]),
        )*)*];
    };
}

table! {
    String {
        Append "append" (3) (2, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW INSERT];
        Decr "decr" (2) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Decrby "decrby" (3) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Delex "delex" (-2) (8, 4) Key [WRITE FAST] [STRING] [key(1) RW DELETE VARIABLE_FLAGS];
        Digest "digest" (2) (8, 4) Key [READONLY FAST] [STRING] [key(1) RO ACCESS];
        Get "get" (2) (1, 0) Key [READONLY FAST] [STRING] [key(1) RO ACCESS];
        Getdel "getdel" (2) (6, 2) Key [WRITE FAST] [STRING] [key(1) RW ACCESS DELETE];
        Getex "getex" (-2) (6, 2) Key [WRITE FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Getrange "getrange" (4) (2, 4) Key [READONLY] [STRING] [key(1) RO ACCESS];
        Getset "getset" (3) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Incr "incr" (2) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Incrby "incrby" (3) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Incrbyfloat "incrbyfloat" (3) (2, 6) Key [WRITE DENYOOM FAST] [STRING] [key(1) RW ACCESS UPDATE];
        Lcs "lcs" (-3) (7, 0) Combine [READONLY] [STRING] [range(1, 1, 1) RO ACCESS];
        Mget "mget" (-2) (1, 0) Split [READONLY FAST] [STRING] [range(1, -1, 1) RO ACCESS];
        Mset "mset" (-3) (1, 0) Split [WRITE DENYOOM] [STRING] [range(1, -1, 2) OW UPDATE];
        Msetex "msetex" (-4) (8, 4) OneSlot [WRITE DENYOOM MOVABLE_KEYS] [STRING] [counted(1, 2) OW UPDATE];
        Msetnx "msetnx" (-3) (1, 0) OneSlot [WRITE DENYOOM] [STRING] [range(1, -1, 2) OW INSERT];
        Psetex "psetex" (4) (2, 6) Key [WRITE DENYOOM] [STRING] [key(1) OW UPDATE];
        Set "set" (-3) (1, 0) Key [WRITE DENYOOM] [STRING] [key(1) RW ACCESS UPDATE VARIABLE_FLAGS];
        Setex "setex" (4) (2, 0) Key [WRITE DENYOOM] [STRING] [key(1) OW UPDATE];
        Setnx "setnx" (3) (1, 0) Key [WRITE DENYOOM FAST] [STRING] [key(1) OW INSERT];
        Setrange "setrange" (4) (2, 2) Key [WRITE DENYOOM] [STRING] [key(1) RW UPDATE];
        Strlen "strlen" (2) (2, 2) Key [READONLY FAST] [STRING] [key(1) RO];
        Substr "substr" (4) (1, 0) Key [READONLY] [STRING] [key(1) RO ACCESS];
    }
    Bitmap {
        Bitcount "bitcount" (-2) (2, 6) Key [READONLY] [BITMAP] [key(1) RO ACCESS];
        Bitfield "bitfield" (-2) (3, 2) Key [WRITE DENYOOM] [BITMAP] [key(1) RW ACCESS UPDATE VARIABLE_FLAGS];
        BitfieldRo "bitfield_ro" (-2) (6, 0) Key [READONLY FAST] [BITMAP] [key(1) RO ACCESS];
        Bitop "bitop" (-4) (2, 6) Combine [WRITE DENYOOM] [BITMAP] [key(2) OW UPDATE, range(3, -1, 1) RO ACCESS];
        Bitpos "bitpos" (-3) (2, 8) Key [READONLY] [BITMAP] [key(1) RO ACCESS];
        Getbit "getbit" (3) (2, 2) Key [READONLY FAST] [BITMAP] [key(1) RO ACCESS];
        Setbit "setbit" (4) (2, 2) Key [WRITE DENYOOM] [BITMAP] [key(1) RW ACCESS UPDATE];
    }
    Hash {
        Hdel "hdel" (-3) (2, 0) Key [WRITE FAST] [HASH] [key(1) RW DELETE];
        Hexists "hexists" (3) (2, 0) Key [READONLY FAST] [HASH] [key(1) RO];
        Hexpire "hexpire" (-6) (7, 4) Key [WRITE FAST] [HASH] [key(1) RW UPDATE];
        Hexpireat "hexpireat" (-6) (7, 4) Key [WRITE FAST] [HASH] [key(1) RW UPDATE];
        Hexpiretime "hexpiretime" (-5) (7, 4) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hget "hget" (3) (2, 0) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hgetall "hgetall" (2) (2, 0) Key [READONLY] [HASH] [key(1) RO ACCESS];
        Hgetdel "hgetdel" (-5) (8, 0) Key [WRITE FAST] [HASH] [key(1) RW ACCESS DELETE];
        Hgetex "hgetex" (-5) (8, 0) Key [WRITE FAST] [HASH] [key(1) RW ACCESS UPDATE];
        Hincrby "hincrby" (4) (2, 0) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW ACCESS UPDATE];
        Hincrbyfloat "hincrbyfloat" (4) (2, 6) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW ACCESS UPDATE];
        Hkeys "hkeys" (2) (2, 0) Key [READONLY] [HASH] [key(1) RO ACCESS];
        Hlen "hlen" (2) (2, 0) Key [READONLY FAST] [HASH] [key(1) RO];
        Hmget "hmget" (-3) (2, 0) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hmset "hmset" (-4) (2, 0) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW UPDATE];
        Hpersist "hpersist" (-5) (7, 4) Key [WRITE FAST] [HASH] [key(1) RW UPDATE];
        Hpexpire "hpexpire" (-6) (7, 4) Key [WRITE FAST] [HASH] [key(1) RW UPDATE];
        Hpexpireat "hpexpireat" (-6) (7, 4) Key [WRITE FAST] [HASH] [key(1) RW UPDATE];
        Hpexpiretime "hpexpiretime" (-5) (7, 4) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hpttl "hpttl" (-5) (7, 4) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hrandfield "hrandfield" (-2) (6, 2) Key [READONLY] [HASH] [key(1) RO ACCESS];
        Hscan "hscan" (-3) (2, 8) Key [READONLY] [HASH] [key(1) RO ACCESS];
        Hset "hset" (-4) (2, 0) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW UPDATE];
        Hsetex "hsetex" (-6) (8, 0) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW UPDATE];
        Hsetnx "hsetnx" (4) (2, 0) Key [WRITE DENYOOM FAST] [HASH] [key(1) RW INSERT];
        Hstrlen "hstrlen" (3) (3, 2) Key [READONLY FAST] [HASH] [key(1) RO];
        Httl "httl" (-5) (7, 4) Key [READONLY FAST] [HASH] [key(1) RO ACCESS];
        Hvals "hvals" (2) (2, 0) Key [READONLY] [HASH] [key(1) RO ACCESS];
    }
    List {
        Blmove "blmove" (6) (6, 2) Transfer [WRITE DENYOOM BLOCKING] [LIST] [key(1) RW ACCESS DELETE, key(2) RW INSERT];
        Blmpop "blmpop" (-5) (7, 0) Pop [WRITE BLOCKING MOVABLE_KEYS] [LIST] [counted(2, 1) RW ACCESS DELETE];
        Blpop "blpop" (-3) (2, 0) Pop [WRITE BLOCKING] [LIST] [range(1, -2, 1) RW ACCESS DELETE];
        Brpop "brpop" (-3) (2, 0) Pop [WRITE BLOCKING] [LIST] [range(1, -2, 1) RW ACCESS DELETE];
        Brpoplpush "brpoplpush" (4) (2, 2) Transfer [WRITE DENYOOM BLOCKING] [LIST] [key(1) RW ACCESS DELETE, key(2) RW INSERT];
        Lindex "lindex" (3) (1, 0) Key [READONLY] [LIST] [key(1) RO ACCESS];
        Linsert "linsert" (5) (2, 2) Key [WRITE DENYOOM] [LIST] [key(1) RW INSERT];
        Llen "llen" (2) (1, 0) Key [READONLY FAST] [LIST] [key(1) RO];
        Lmove "lmove" (5) (6, 2) Transfer [WRITE DENYOOM] [LIST] [key(1) RW ACCESS DELETE, key(2) RW INSERT];
        Lmpop "lmpop" (-4) (7, 0) Pop [WRITE MOVABLE_KEYS] [LIST] [counted(1, 1) RW ACCESS DELETE];
        Lpop "lpop" (-2) (1, 0) Key [WRITE FAST] [LIST] [key(1) RW ACCESS DELETE];
        Lpos "lpos" (-3) (6, 0) Key [READONLY] [LIST] [key(1) RO ACCESS];
        Lpush "lpush" (-3) (1, 0) Key [WRITE DENYOOM FAST] [LIST] [key(1) RW INSERT];
        Lpushx "lpushx" (-3) (2, 2) Key [WRITE DENYOOM FAST] [LIST] [key(1) RW INSERT];
        Lrange "lrange" (4) (1, 0) Key [READONLY] [LIST] [key(1) RO ACCESS];
        Lrem "lrem" (4) (1, 0) Key [WRITE] [LIST] [key(1) RW DELETE];
        Lset "lset" (4) (1, 0) Key [WRITE DENYOOM] [LIST] [key(1) RW UPDATE];
        Ltrim "ltrim" (4) (1, 0) Key [WRITE] [LIST] [key(1) RW DELETE];
        Rpop "rpop" (-2) (1, 0) Key [WRITE FAST] [LIST] [key(1) RW ACCESS DELETE];
        Rpoplpush "rpoplpush" (3) (1, 2) Transfer [WRITE DENYOOM] [LIST] [key(1) RW ACCESS DELETE, key(2) RW INSERT];
        Rpush "rpush" (-3) (1, 0) Key [WRITE DENYOOM FAST] [LIST] [key(1) RW INSERT];
        Rpushx "rpushx" (-3) (2, 2) Key [WRITE DENYOOM FAST] [LIST] [key(1) RW INSERT];
    }
    Set {
        Sadd "sadd" (-3) (1, 0) Key [WRITE DENYOOM FAST] [SET] [key(1) RW INSERT];
        Scard "scard" (2) (1, 0) Key [READONLY FAST] [SET] [key(1) RO];
        Sdiff "sdiff" (-2) (1, 0) Combine [READONLY] [SET] [range(1, -1, 1) RO ACCESS];
        Sdiffstore "sdiffstore" (-3) (1, 0) Combine [WRITE DENYOOM] [SET] [key(1) OW UPDATE, range(2, -1, 1) RO ACCESS];
        Sinter "sinter" (-2) (1, 0) Combine [READONLY] [SET] [range(1, -1, 1) RO ACCESS];
        Sintercard "sintercard" (-3) (7, 0) Combine [READONLY MOVABLE_KEYS] [SET] [counted(1, 1) RO ACCESS];
        Sinterstore "sinterstore" (-3) (1, 0) Combine [WRITE DENYOOM] [SET] [key(1) OW UPDATE, range(2, -1, 1) RO ACCESS];
        Sismember "sismember" (3) (1, 0) Key [READONLY FAST] [SET] [key(1) RO];
        Smembers "smembers" (2) (1, 0) Key [READONLY] [SET] [key(1) RO ACCESS];
        Smismember "smismember" (-3) (6, 2) Key [READONLY FAST] [SET] [key(1) RO ACCESS];
        Smove "smove" (4) (1, 0) Transfer [WRITE FAST] [SET] [key(1) RW ACCESS DELETE, key(2) RW INSERT];
        Spop "spop" (-2) (1, 0) Key [WRITE FAST] [SET] [key(1) RW ACCESS DELETE];
        Srandmember "srandmember" (-2) (1, 0) Key [READONLY] [SET] [key(1) RO ACCESS];
        Srem "srem" (-3) (1, 0) Key [WRITE FAST] [SET] [key(1) RW DELETE];
        Sscan "sscan" (-3) (2, 8) Key [READONLY] [SET] [key(1) RO ACCESS];
        Sunion "sunion" (-2) (1, 0) Combine [READONLY] [SET] [range(1, -1, 1) RO ACCESS];
        Sunionstore "sunionstore" (-3) (1, 0) Combine [WRITE DENYOOM] [SET] [key(1) OW UPDATE, range(2, -1, 1) RO ACCESS];
    }
    SortedSet {
        Bzmpop "bzmpop" (-5) (7, 0) Pop [WRITE BLOCKING MOVABLE_KEYS] [SORTEDSET] [counted(2, 1) RW ACCESS DELETE];
        Bzpopmax "bzpopmax" (-3) (5, 0) Pop [WRITE BLOCKING FAST] [SORTEDSET] [range(1, -2, 1) RW ACCESS DELETE];
        Bzpopmin "bzpopmin" (-3) (5, 0) Pop [WRITE BLOCKING FAST] [SORTEDSET] [range(1, -2, 1) RW ACCESS DELETE];
        Zadd "zadd" (-4) (1, 2) Key [WRITE DENYOOM FAST] [SORTEDSET] [key(1) RW UPDATE];
        Zcard "zcard" (2) (1, 2) Key [READONLY FAST] [SORTEDSET] [key(1) RO];
        Zcount "zcount" (4) (2, 0) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zdiff "zdiff" (-3) (6, 2) Combine [READONLY MOVABLE_KEYS] [SORTEDSET] [counted(1, 1) RO ACCESS];
        Zdiffstore "zdiffstore" (-4) (6, 2) Combine [WRITE DENYOOM MOVABLE_KEYS] [SORTEDSET] [key(1) OW UPDATE, counted(2, 1) RO ACCESS];
        Zincrby "zincrby" (4) (1, 2) Key [WRITE DENYOOM FAST] [SORTEDSET] [key(1) RW ACCESS UPDATE];
        Zinter "zinter" (-3) (6, 2) Combine [READONLY MOVABLE_KEYS] [SORTEDSET] [counted(1, 1) RO ACCESS];
        Zintercard "zintercard" (-3) (7, 0) Combine [READONLY MOVABLE_KEYS] [SORTEDSET] [counted(1, 1) RO ACCESS];
        Zinterstore "zinterstore" (-4) (2, 0) Combine [WRITE DENYOOM MOVABLE_KEYS] [SORTEDSET] [key(1) OW UPDATE, counted(2, 1) RO ACCESS];
        Zlexcount "zlexcount" (4) (2, 8) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zmpop "zmpop" (-4) (7, 0) Pop [WRITE MOVABLE_KEYS] [SORTEDSET] [counted(1, 1) RW ACCESS DELETE];
        Zmscore "zmscore" (-3) (6, 2) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zpopmax "zpopmax" (-2) (5, 0) Key [WRITE FAST] [SORTEDSET] [key(1) RW ACCESS DELETE];
        Zpopmin "zpopmin" (-2) (5, 0) Key [WRITE FAST] [SORTEDSET] [key(1) RW ACCESS DELETE];
        Zrandmember "zrandmember" (-2) (6, 2) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrange "zrange" (-4) (1, 2) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrangebylex "zrangebylex" (-4) (2, 8) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrangebyscore "zrangebyscore" (-4) (1, 0) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrangestore "zrangestore" (-5) (6, 2) Combine [WRITE DENYOOM] [SORTEDSET] [key(1) OW UPDATE, key(2) RO ACCESS];
        Zrank "zrank" (-3) (2, 0) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zrem "zrem" (-3) (1, 2) Key [WRITE FAST] [SORTEDSET] [key(1) RW DELETE];
        Zremrangebylex "zremrangebylex" (4) (2, 8) Key [WRITE] [SORTEDSET] [key(1) RW DELETE];
        Zremrangebyrank "zremrangebyrank" (4) (2, 0) Key [WRITE] [SORTEDSET] [key(1) RW DELETE];
        Zremrangebyscore "zremrangebyscore" (4) (1, 2) Key [WRITE] [SORTEDSET] [key(1) RW DELETE];
        Zrevrange "zrevrange" (-4) (1, 2) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrevrangebylex "zrevrangebylex" (-4) (2, 8) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrevrangebyscore "zrevrangebyscore" (-4) (2, 2) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zrevrank "zrevrank" (-3) (2, 0) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zscan "zscan" (-3) (2, 8) Key [READONLY] [SORTEDSET] [key(1) RO ACCESS];
        Zscore "zscore" (3) (1, 2) Key [READONLY FAST] [SORTEDSET] [key(1) RO ACCESS];
        Zunion "zunion" (-3) (6, 2) Combine [READONLY MOVABLE_KEYS] [SORTEDSET] [counted(1, 1) RO ACCESS];
        Zunionstore "zunionstore" (-4) (2, 0) Combine [WRITE DENYOOM MOVABLE_KEYS] [SORTEDSET] [key(1) OW UPDATE, counted(2, 1) RO ACCESS];
    }
    Stream {
        Xack "xack" (-4) (5, 0) Key [WRITE FAST] [STREAM] [key(1) RW UPDATE];
        Xackdel "xackdel" (-6) (8, 2) Key [WRITE FAST] [STREAM] [key(1) RW UPDATE DELETE];
        Xadd "xadd" (-5) (5, 0) Key [WRITE DENYOOM FAST] [STREAM] [key(1) RW UPDATE];
        Xautoclaim "xautoclaim" (-6) (6, 2) Key [WRITE FAST] [STREAM] [key(1) RW DELETE];
        Xclaim "xclaim" (-6) (5, 0) Key [WRITE FAST] [STREAM] [key(1) RW UPDATE];
        Xdel "xdel" (-3) (5, 0) Key [WRITE FAST] [STREAM] [key(1) RW DELETE];
        Xdelex "xdelex" (-5) (8, 2) Key [WRITE FAST] [STREAM] [key(1) RW DELETE];
        Xgroup "xgroup" (-2) (5, 0) Proxy [] [] [] {
            XgroupCreate "xgroup|create" (-5) (5, 0) Key [WRITE DENYOOM] [STREAM] [key(2) RW INSERT];
            XgroupCreateconsumer "xgroup|createconsumer" (5) (6, 2) Key [WRITE DENYOOM] [STREAM] [key(2) RW INSERT];
            XgroupDelconsumer "xgroup|delconsumer" (5) (5, 0) Key [WRITE] [STREAM] [key(2) RW DELETE];
            XgroupDestroy "xgroup|destroy" (4) (5, 0) Key [WRITE] [STREAM] [key(2) RW DELETE];
            XgroupHelp "xgroup|help" (2) (5, 0) AnyGroup [LOADING STALE] [STREAM] [];
            XgroupSetid "xgroup|setid" (-5) (5, 0) Key [WRITE] [STREAM] [key(2) RW UPDATE];
        };
        Xinfo "xinfo" (-2) (5, 0) Proxy [] [] [] {
            XinfoConsumers "xinfo|consumers" (4) (5, 0) Key [READONLY] [STREAM] [key(2) RO ACCESS];
            XinfoGroups "xinfo|groups" (3) (5, 0) Key [READONLY] [STREAM] [key(2) RO ACCESS];
            XinfoHelp "xinfo|help" (2) (5, 0) AnyGroup [LOADING STALE] [STREAM] [];
            XinfoStream "xinfo|stream" (-3) (5, 0) Key [READONLY] [STREAM] [key(2) RO ACCESS];
        };
        Xlen "xlen" (2) (5, 0) Key [READONLY FAST] [STREAM] [key(1) RO];
        Xpending "xpending" (-3) (5, 0) Key [READONLY] [STREAM] [key(1) RO ACCESS];
        Xrange "xrange" (-4) (5, 0) Key [READONLY] [STREAM] [key(1) RO ACCESS];
        Xread "xread" (-4) (5, 0) Streams [READONLY BLOCKING MOVABLE_KEYS] [STREAM] [after("STREAMS", 1, -1, 2) RO ACCESS];
        Xreadgroup "xreadgroup" (-7) (5, 0) Streams [WRITE BLOCKING MOVABLE_KEYS] [STREAM] [after("STREAMS", 4, -1, 2) RO ACCESS];
        Xrevrange "xrevrange" (-4) (5, 0) Key [READONLY] [STREAM] [key(1) RO ACCESS];
        Xsetid "xsetid" (-3) (5, 0) Key [WRITE DENYOOM FAST] [STREAM] [key(1) RW UPDATE];
        Xtrim "xtrim" (-4) (5, 0) Key [WRITE] [STREAM] [key(1) RW DELETE];
    }
    Hyperloglog {
        Pfadd "pfadd" (-2) (2, 8) Key [WRITE DENYOOM FAST] [HYPERLOGLOG] [key(1) RW INSERT];
        Pfcount "pfcount" (-2) (2, 8) Combine [READONLY] [HYPERLOGLOG] [range(1, -1, 1) RW ACCESS];
        Pfdebug "pfdebug" (3) (2, 8) Refused [WRITE DENYOOM ADMIN] [HYPERLOGLOG] [key(2) RW ACCESS];
        Pfmerge "pfmerge" (-2) (2, 8) Combine [WRITE DENYOOM] [HYPERLOGLOG] [key(1) RW ACCESS INSERT, range(2, -1, 1) RO ACCESS];
        Pfselftest "pfselftest" (1) (2, 8) Refused [ADMIN] [HYPERLOGLOG] [];
    }
    Geo {
        Geoadd "geoadd" (-5) (3, 2) Key [WRITE DENYOOM] [GEO] [key(1) RW UPDATE];
        Geodist "geodist" (-4) (3, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Geohash "geohash" (-2) (3, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Geopos "geopos" (-2) (3, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Georadius "georadius" (-6) (3, 2) Combine [WRITE DENYOOM MOVABLE_KEYS] [GEO] [key(1) RO ACCESS, after("STORE", 6, 0, 0) OW UPDATE, after("STOREDIST", 6, 0, 0) OW UPDATE];
        GeoradiusRo "georadius_ro" (-6) (3, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Georadiusbymember "georadiusbymember" (-5) (3, 2) Combine [WRITE DENYOOM MOVABLE_KEYS] [GEO] [key(1) RO ACCESS, after("STORE", 5, 0, 0) OW UPDATE, after("STOREDIST", 5, 0, 0) OW UPDATE];
        GeoradiusbymemberRo "georadiusbymember_ro" (-5) (3, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Geosearch "geosearch" (-7) (6, 2) Key [READONLY] [GEO] [key(1) RO ACCESS];
        Geosearchstore "geosearchstore" (-8) (6, 2) Combine [WRITE DENYOOM] [GEO] [key(1) OW UPDATE, key(2) RO ACCESS];
    }
    Generic {
        Copy "copy" (-3) (6, 2) Combine [WRITE DENYOOM] [KEYSPACE] [key(1) RO ACCESS, key(2) OW UPDATE];
        Del "del" (-2) (1, 0) Split [WRITE] [KEYSPACE] [range(1, -1, 1) RM DELETE];
        Dump "dump" (2) (2, 6) Key [READONLY] [KEYSPACE] [key(1) RO ACCESS];
        Exists "exists" (-2) (1, 0) Split [READONLY FAST] [KEYSPACE] [range(1, -1, 1) RO];
        Expire "expire" (-3) (1, 0) Key [WRITE FAST] [KEYSPACE] [key(1) RW UPDATE];
        Expireat "expireat" (-3) (1, 2) Key [WRITE FAST] [KEYSPACE] [key(1) RW UPDATE];
        Expiretime "expiretime" (2) (7, 0) Key [READONLY FAST] [KEYSPACE] [key(1) RO ACCESS];
        Keys "keys" (2) (1, 0) AllGroups [READONLY] [KEYSPACE DANGEROUS] [];
        Migrate "migrate" (-6) (2, 6) Refused [WRITE MOVABLE_KEYS] [KEYSPACE DANGEROUS] [key(3) RW ACCESS DELETE, after("KEYS", -2, -1, 0) RW ACCESS DELETE INCOMPLETE];
        Move "move" (3) (1, 0) Key [WRITE FAST] [KEYSPACE] [key(1) RW ACCESS UPDATE];
        Object "object" (-2) (2, 2) Proxy [] [] [] {
            ObjectEncoding "object|encoding" (3) (2, 2) Key [READONLY] [KEYSPACE] [key(2) RO];
            ObjectFreq "object|freq" (3) (4, 0) Key [READONLY] [KEYSPACE] [key(2) RO];
            ObjectHelp "object|help" (2) (6, 2) AnyGroup [LOADING STALE] [KEYSPACE] [];
            ObjectIdletime "object|idletime" (3) (2, 2) Key [READONLY] [KEYSPACE] [key(2) RO];
            ObjectRefcount "object|refcount" (3) (2, 2) Key [READONLY] [KEYSPACE] [key(2) RO];
        };
        Persist "persist" (2) (2, 2) Key [WRITE FAST] [KEYSPACE] [key(1) RW UPDATE];
        Pexpire "pexpire" (-3) (2, 6) Key [WRITE FAST] [KEYSPACE] [key(1) RW UPDATE];
        Pexpireat "pexpireat" (-3) (2, 6) Key [WRITE FAST] [KEYSPACE] [key(1) RW UPDATE];
        Pexpiretime "pexpiretime" (2) (7, 0) Key [READONLY FAST] [KEYSPACE] [key(1) RO ACCESS];
        Pttl "pttl" (2) (2, 6) Key [READONLY FAST] [KEYSPACE] [key(1) RO ACCESS];
        Randomkey "randomkey" (1) (1, 0) AllGroups [READONLY] [KEYSPACE] [];
        Rename "rename" (3) (1, 0) Transfer [WRITE] [KEYSPACE] [key(1) RW ACCESS DELETE, key(2) OW UPDATE];
        Renamenx "renamenx" (3) (1, 0) Transfer [WRITE FAST] [KEYSPACE] [key(1) RW ACCESS DELETE, key(2) OW INSERT];
        Restore "restore" (-4) (2, 6) Key [WRITE DENYOOM] [KEYSPACE DANGEROUS] [key(1) OW UPDATE];
        Scan "scan" (-2) (2, 8) AllGroups [READONLY] [KEYSPACE] [];
        Sort "sort" (-2) (1, 0) Combine [WRITE DENYOOM MOVABLE_KEYS] [SET SORTEDSET LIST DANGEROUS] [key(1) RO ACCESS, unknown() RO ACCESS, unknown() OW UPDATE];
        SortRo "sort_ro" (-2) (7, 0) Combine [READONLY MOVABLE_KEYS] [SET SORTEDSET LIST DANGEROUS] [key(1) RO ACCESS, unknown() RO ACCESS];
        Touch "touch" (-2) (3, 2) Split [READONLY FAST] [KEYSPACE] [range(1, -1, 1) RO];
        Ttl "ttl" (2) (1, 0) Key [READONLY FAST] [KEYSPACE] [key(1) RO ACCESS];
        Type "type" (2) (1, 0) Key [READONLY FAST] [KEYSPACE] [key(1) RO];
        Unlink "unlink" (-2) (4, 0) Split [WRITE FAST] [KEYSPACE] [range(1, -1, 1) RM DELETE];
        Wait "wait" (3) (3, 0) AllGroups [BLOCKING] [CONNECTION] [];
        Waitaof "waitaof" (4) (7, 2) AllGroups [BLOCKING] [CONNECTION] [];
    }
    Transactions {
        Discard "discard" (1) (2, 0) Transaction [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] [];
        Exec "exec" (1) (1, 2) Transaction [NOSCRIPT LOADING STALE SKIP_SLOWLOG] [TRANSACTION] [];
        Multi "multi" (1) (1, 2) Transaction [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] [];
        Unwatch "unwatch" (1) (2, 2) Transaction [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] [];
        Watch "watch" (-2) (2, 2) Transaction [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] [range(1, -1, 1) RO];
    }
    Scripting {
        Eval "eval" (-3) (2, 6) Script [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RW ACCESS UPDATE];
        EvalRo "eval_ro" (-3) (7, 0) Script [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RO ACCESS];
        Evalsha "evalsha" (-3) (2, 6) Script [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RW ACCESS UPDATE];
        EvalshaRo "evalsha_ro" (-3) (7, 0) Script [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RO ACCESS];
        Fcall "fcall" (-3) (7, 0) Script [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RW ACCESS UPDATE];
        FcallRo "fcall_ro" (-3) (7, 0) Script [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLE_KEYS] [SCRIPTING] [counted(2, 1) RO ACCESS];
        Function "function" (-2) (7, 0) Proxy [] [] [] {
            FunctionDelete "function|delete" (3) (7, 0) AllGroups [WRITE NOSCRIPT] [SCRIPTING] [];
            FunctionDump "function|dump" (2) (7, 0) AnyGroup [NOSCRIPT] [SCRIPTING] [];
            FunctionFlush "function|flush" (-2) (7, 0) AllGroups [WRITE NOSCRIPT] [SCRIPTING] [];
            FunctionHelp "function|help" (2) (7, 0) AnyGroup [LOADING STALE] [SCRIPTING] [];
            FunctionKill "function|kill" (2) (7, 0) AllGroups [NOSCRIPT ALLOW_BUSY] [SCRIPTING] [];
            FunctionList "function|list" (-2) (7, 0) AnyGroup [NOSCRIPT] [SCRIPTING] [];
            FunctionLoad "function|load" (-3) (7, 0) AllGroups [WRITE DENYOOM NOSCRIPT] [SCRIPTING] [];
            FunctionRestore "function|restore" (-3) (7, 0) AllGroups [WRITE DENYOOM NOSCRIPT] [SCRIPTING] [];
            FunctionStats "function|stats" (2) (7, 0) AllGroups [NOSCRIPT ALLOW_BUSY] [SCRIPTING] [];
        };
        Script "script" (-2) (2, 6) Proxy [] [] [] {
            ScriptDebug "script|debug" (3) (3, 2) Refused [NOSCRIPT] [SCRIPTING] [];
            ScriptExists "script|exists" (-3) (2, 6) AllGroups [NOSCRIPT] [SCRIPTING] [];
            ScriptFlush "script|flush" (-2) (2, 6) AllGroups [NOSCRIPT] [SCRIPTING] [];
            ScriptHelp "script|help" (2) (5, 0) AnyGroup [LOADING STALE] [SCRIPTING] [];
            ScriptKill "script|kill" (2) (2, 6) AllGroups [NOSCRIPT ALLOW_BUSY] [SCRIPTING] [];
            ScriptLoad "script|load" (3) (2, 6) AllGroups [NOSCRIPT STALE] [SCRIPTING] [];
        };
    }
    Pubsub {
        Psubscribe "psubscribe" (-2) (2, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [];
        Publish "publish" (3) (2, 0) Publish [PUBSUB LOADING STALE FAST] [] [];
        Pubsub "pubsub" (-2) (2, 8) Proxy [] [] [] {
            PubsubChannels "pubsub|channels" (-2) (2, 8) AnyGroup [PUBSUB LOADING STALE] [] [];
            PubsubHelp "pubsub|help" (2) (6, 2) AnyGroup [LOADING STALE] [] [];
            PubsubNumpat "pubsub|numpat" (2) (2, 8) AnyGroup [PUBSUB LOADING STALE] [] [];
            PubsubNumsub "pubsub|numsub" (-2) (2, 8) AnyGroup [PUBSUB LOADING STALE] [] [];
            PubsubShardchannels "pubsub|shardchannels" (-2) (7, 0) AnyGroup [PUBSUB LOADING STALE] [] [];
            PubsubShardnumsub "pubsub|shardnumsub" (-2) (7, 0) AnyGroup [PUBSUB LOADING STALE] [] [];
        };
        Punsubscribe "punsubscribe" (-1) (2, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [];
        Spublish "spublish" (3) (7, 0) Publish [PUBSUB LOADING STALE FAST] [] [key(1) NOT_KEY];
        Ssubscribe "ssubscribe" (-2) (7, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [range(1, -1, 1) NOT_KEY];
        Subscribe "subscribe" (-2) (2, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [];
        Sunsubscribe "sunsubscribe" (-1) (7, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [range(1, -1, 1) NOT_KEY];
        Unsubscribe "unsubscribe" (-1) (2, 0) Subscribe [PUBSUB NOSCRIPT LOADING STALE] [] [];
    }
    Connection {
        Auth "auth" (-2) (1, 0) Proxy [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] [];
        Client "client" (-2) (2, 4) Proxy [] [] [] {
            ClientCaching "client|caching" (3) (6, 0) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientGetname "client|getname" (2) (2, 6) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientGetredir "client|getredir" (2) (6, 0) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientHelp "client|help" (2) (5, 0) Proxy [LOADING STALE] [CONNECTION] [];
            ClientId "client|id" (2) (5, 0) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientInfo "client|info" (2) (6, 2) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientKill "client|kill" (-3) (2, 4) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientList "client|list" (-2) (2, 4) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientNoEvict "client|no-evict" (3) (7, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientNoTouch "client|no-touch" (3) (7, 2) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientPause "client|pause" (-3) (3, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientReply "client|reply" (3) (3, 2) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientSetinfo "client|setinfo" (4) (7, 2) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientSetname "client|setname" (3) (2, 6) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientTracking "client|tracking" (-3) (6, 0) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientTrackinginfo "client|trackinginfo" (2) (6, 2) Proxy [NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientUnblock "client|unblock" (-3) (5, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
            ClientUnpause "client|unpause" (2) (6, 2) Proxy [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] [];
        };
        Echo "echo" (2) (1, 0) Proxy [LOADING STALE FAST] [CONNECTION] [];
        Hello "hello" (-1) (6, 0) Proxy [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] [];
        Ping "ping" (-1) (1, 0) Proxy [FAST] [CONNECTION] [];
        Quit "quit" (-1) (1, 0) Proxy [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] [];
        Reset "reset" (1) (6, 2) Proxy [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] [];
        Select "select" (2) (1, 0) Proxy [LOADING STALE FAST] [CONNECTION] [];
    }
    Server {
        Acl "acl" (-2) (6, 0) Proxy [] [] [] {
            AclCat "acl|cat" (-2) (6, 0) AnyGroup [NOSCRIPT LOADING STALE] [] [];
            AclDeluser "acl|deluser" (-3) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclDryrun "acl|dryrun" (-4) (7, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclGenpass "acl|genpass" (-2) (6, 0) AnyGroup [NOSCRIPT LOADING STALE] [] [];
            AclGetuser "acl|getuser" (3) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclHelp "acl|help" (2) (6, 0) Proxy [LOADING STALE] [] [];
            AclList "acl|list" (2) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclLoad "acl|load" (2) (6, 0) Refused [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclLog "acl|log" (-2) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclSave "acl|save" (2) (6, 0) Refused [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclSetuser "acl|setuser" (-3) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclUsers "acl|users" (2) (6, 0) Proxy [ADMIN NOSCRIPT LOADING STALE] [] [];
            AclWhoami "acl|whoami" (2) (6, 0) Proxy [NOSCRIPT LOADING STALE] [] [];
        };
        Bgrewriteaof "bgrewriteaof" (1) (1, 0) AllGroups [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] [];
        Bgsave "bgsave" (-1) (1, 0) AllGroups [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] [];
        Command "command" (-1) (2, 8) AnyGroup [LOADING STALE] [CONNECTION] [] {
            CommandCount "command|count" (2) (2, 8) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandDocs "command|docs" (-2) (7, 0) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandGetkeys "command|getkeys" (-3) (2, 8) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandGetkeysandflags "command|getkeysandflags" (-3) (7, 0) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandHelp "command|help" (2) (5, 0) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandInfo "command|info" (-2) (2, 8) AnyGroup [LOADING STALE] [CONNECTION] [];
            CommandList "command|list" (-2) (7, 0) AnyGroup [LOADING STALE] [CONNECTION] [];
        };
        Config "config" (-2) (2, 0) Proxy [] [] [] {
            ConfigGet "config|get" (-3) (2, 0) AnyGroup [ADMIN NOSCRIPT LOADING STALE] [] [];
            ConfigHelp "config|help" (2) (5, 0) Proxy [LOADING STALE] [] [];
            ConfigResetstat "config|resetstat" (2) (2, 0) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
            ConfigRewrite "config|rewrite" (2) (2, 8) Refused [ADMIN NOSCRIPT LOADING STALE] [] [];
            ConfigSet "config|set" (-4) (2, 0) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
        };
        Dbsize "dbsize" (1) (1, 0) AllGroups [READONLY FAST] [KEYSPACE] [];
        Debug "debug" (-2) (1, 0) Refused [ADMIN NOSCRIPT LOADING STALE] [] [];
        Failover "failover" (-1) (6, 2) Refused [ADMIN NOSCRIPT STALE] [] [];
        Flushall "flushall" (-1) (1, 0) AllGroups [WRITE] [KEYSPACE DANGEROUS] [];
        Flushdb "flushdb" (-1) (1, 0) AllGroups [WRITE] [KEYSPACE DANGEROUS] [];
        Info "info" (-1) (1, 0) AllGroups [LOADING STALE] [DANGEROUS] [];
        Lastsave "lastsave" (1) (1, 0) AllGroups [LOADING STALE FAST] [ADMIN DANGEROUS] [];
        Latency "latency" (-2) (2, 8) Proxy [] [] [] {
            LatencyDoctor "latency|doctor" (2) (2, 8) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
            LatencyGraph "latency|graph" (3) (2, 8) Refused [ADMIN NOSCRIPT LOADING STALE] [] [];
            LatencyHelp "latency|help" (2) (2, 8) Proxy [LOADING STALE] [] [];
            LatencyHistogram "latency|histogram" (-2) (7, 0) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
            LatencyHistory "latency|history" (3) (2, 8) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
            LatencyLatest "latency|latest" (2) (2, 8) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
            LatencyReset "latency|reset" (-2) (2, 8) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
        };
        Lolwut "lolwut" (-1) (5, 0) AnyGroup [READONLY FAST] [] [];
        Memory "memory" (-2) (4, 0) Proxy [] [] [] {
            MemoryDoctor "memory|doctor" (2) (4, 0) AllGroups [] [] [];
            MemoryHelp "memory|help" (2) (4, 0) AnyGroup [LOADING STALE] [] [];
            MemoryMallocStats "memory|malloc-stats" (2) (4, 0) AllGroups [] [] [];
            MemoryPurge "memory|purge" (2) (4, 0) AllGroups [] [] [];
            MemoryStats "memory|stats" (2) (4, 0) AllGroups [] [] [];
            MemoryUsage "memory|usage" (-3) (4, 0) Key [READONLY] [] [key(2) RO];
        };
        Module "module" (-2) (4, 0) Proxy [] [] [] {
            ModuleHelp "module|help" (2) (5, 0) Proxy [LOADING STALE] [] [];
            ModuleList "module|list" (2) (4, 0) AnyGroup [ADMIN NOSCRIPT] [] [];
            ModuleLoad "module|load" (-3) (4, 0) Refused [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] [];
            ModuleLoadex "module|loadex" (-3) (7, 0) Refused [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] [];
            ModuleUnload "module|unload" (3) (4, 0) Refused [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] [];
        };
        Monitor "monitor" (1) (1, 0) AllGroups [ADMIN NOSCRIPT LOADING STALE] [] [];
        Psync "psync" (-3) (2, 8) Refused [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] [];
        Replconf "replconf" (-1) (3, 0) Refused [ADMIN NOSCRIPT LOADING STALE ALLOW_BUSY] [] [];
        Replicaof "replicaof" (3) (5, 0) Refused [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] [];
        RestoreAsking "restore-asking" (-4) (3, 0) Refused [WRITE DENYOOM ASKING] [KEYSPACE DANGEROUS] [key(1) OW UPDATE];
        Role "role" (1) (2, 8) Proxy [NOSCRIPT LOADING STALE FAST] [ADMIN DANGEROUS] [];
        Save "save" (1) (1, 0) AllGroups [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] [];
        Shutdown "shutdown" (-1) (1, 0) Refused [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] [];
        Slaveof "slaveof" (3) (1, 0) Refused [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] [];
        Slowlog "slowlog" (-2) (2, 2) Proxy [] [] [] {
            SlowlogGet "slowlog|get" (-2) (2, 2) AllGroups [ADMIN LOADING STALE] [] [];
            SlowlogHelp "slowlog|help" (2) (6, 2) Proxy [LOADING STALE] [] [];
            SlowlogLen "slowlog|len" (2) (2, 2) AllGroups [ADMIN LOADING STALE] [] [];
            SlowlogReset "slowlog|reset" (2) (2, 2) AllGroups [ADMIN LOADING STALE] [] [];
        };
        Swapdb "swapdb" (3) (4, 0) AllGroups [WRITE FAST] [KEYSPACE DANGEROUS] [];
        Sync "sync" (1) (1, 0) Refused [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] [];
        Time "time" (1) (2, 6) AnyGroup [LOADING STALE FAST] [] [];
    }
    Cluster {
        Asking "asking" (1) (3, 0) Proxy [FAST] [CONNECTION] [];
        Cluster "cluster" (-2) (3, 0) Proxy [] [] [] {
            ClusterAddslots "cluster|addslots" (-3) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterAddslotsrange "cluster|addslotsrange" (-4) (7, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterBumpepoch "cluster|bumpepoch" (2) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterCountFailureReports "cluster|count-failure-reports" (3) (3, 0) Refused [ADMIN STALE] [] [];
            ClusterCountkeysinslot "cluster|countkeysinslot" (3) (3, 0) Refused [STALE] [] [];
            ClusterDelslots "cluster|delslots" (-3) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterDelslotsrange "cluster|delslotsrange" (-4) (7, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterFailover "cluster|failover" (-2) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterFlushslots "cluster|flushslots" (2) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterForget "cluster|forget" (3) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterGetkeysinslot "cluster|getkeysinslot" (4) (3, 0) Refused [STALE] [] [];
            ClusterHelp "cluster|help" (2) (5, 0) Proxy [LOADING STALE] [] [];
            ClusterInfo "cluster|info" (2) (3, 0) Proxy [STALE] [] [];
            ClusterKeyslot "cluster|keyslot" (3) (3, 0) Proxy [STALE] [] [];
            ClusterLinks "cluster|links" (2) (7, 0) Refused [STALE] [] [];
            ClusterMeet "cluster|meet" (-4) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterMyid "cluster|myid" (2) (3, 0) Proxy [STALE] [] [];
            ClusterMyshardid "cluster|myshardid" (2) (7, 2) Proxy [STALE] [] [];
            ClusterNodes "cluster|nodes" (2) (3, 0) Proxy [STALE] [] [];
            ClusterReplicas "cluster|replicas" (3) (5, 0) Proxy [ADMIN STALE] [] [];
            ClusterReplicate "cluster|replicate" (3) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterReset "cluster|reset" (-2) (3, 0) Refused [ADMIN NOSCRIPT STALE] [] [];
            ClusterSaveconfig "cluster|saveconfig" (2) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterSetConfigEpoch "cluster|set-config-epoch" (3) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterSetslot "cluster|setslot" (-4) (3, 0) Refused [ADMIN STALE NO_ASYNC_LOADING] [] [];
            ClusterShards "cluster|shards" (2) (7, 0) Proxy [LOADING STALE] [] [];
            ClusterSlaves "cluster|slaves" (3) (3, 0) Proxy [ADMIN STALE] [] [];
            ClusterSlotStats "cluster|slot-stats" (-4) (8, 2) Refused [LOADING STALE] [] [];
            ClusterSlots "cluster|slots" (2) (3, 0) Proxy [LOADING STALE] [] [];
        };
        Readonly "readonly" (1) (3, 0) Proxy [LOADING STALE FAST] [CONNECTION] [];
        Readwrite "readwrite" (1) (3, 0) Proxy [LOADING STALE FAST] [CONNECTION] [];
    }
}
