//! The flags, ACL categories and families by which Redis describes a command.

/// Defines a set of named bits. `names` lists them in the order in which Redis does.
macro_rules! named_bits {
    ($(#[$doc:meta])* $set:ident { $($bit:literal $constant:ident $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $set(u32);

        impl $set {
            pub const NONE: Self = Self(0);
            $(pub const $constant: Self = Self(1 << $bit);)*
            /// Each member with the name that Redis gives it.
            pub const NAMED: &[(Self, &str)] = &[$((Self::$constant, $name),)*];

            /// The members of both sets.
            pub const fn with(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            /// Whether every member of `other` is here.
            #[inline]
            pub const fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }

            /// Whether any member of `other` is here.
            #[inline]
            pub const fn intersects(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            /// The member called `name`, in either case.
            pub fn from_name(name: &[u8]) -> Option<Self> {
                let found = Self::NAMED.iter().find(|(_, known)| known.as_bytes().eq_ignore_ascii_case(name));
                found.map(|&(member, _)| member)
            }

            /// The names of the members.
            pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
                Self::NAMED.iter().filter(move |(member, _)| self.contains(*member)).map(|&(_, name)| name)
            }
        }
    };
}

named_bits! {
    /// What COMMAND reports as a command's flags.
    Flags {
        0 WRITE "write",
        1 READONLY "readonly",
        2 DENYOOM "denyoom",
        3 ADMIN "admin",
        4 PUBSUB "pubsub",
        5 NOSCRIPT "noscript",
        6 BLOCKING "blocking",
        7 LOADING "loading",
        8 STALE "stale",
        9 SKIP_MONITOR "skip_monitor",
        10 SKIP_SLOWLOG "skip_slowlog",
        11 ASKING "asking",
        12 FAST "fast",
        13 NO_AUTH "no_auth",
        14 NO_MANDATORY_KEYS "no_mandatory_keys",
        15 NO_ASYNC_LOADING "no_async_loading",
        16 NO_MULTI "no_multi",
        17 MOVABLE_KEYS "movablekeys",
        18 ALLOW_BUSY "allow_busy",
    }
}

named_bits! {
    /// ACL categories, named without their `@`.
    Categories {
        0 KEYSPACE "keyspace",
        1 READ "read",
        2 WRITE "write",
        3 SET "set",
        4 SORTEDSET "sortedset",
        5 LIST "list",
        6 HASH "hash",
        7 STRING "string",
        8 BITMAP "bitmap",
        9 HYPERLOGLOG "hyperloglog",
        10 GEO "geo",
        11 STREAM "stream",
        12 PUBSUB "pubsub",
        13 ADMIN "admin",
        14 FAST "fast",
        15 SLOW "slow",
        16 BLOCKING "blocking",
        17 DANGEROUS "dangerous",
        18 CONNECTION "connection",
        19 TRANSACTION "transaction",
        20 SCRIPTING "scripting",
    }
}

named_bits! {
    /// What a command does to a key.
    KeyFlags {
        0 RO "RO",
        1 RW "RW",
        2 OW "OW",
        3 RM "RM",
        4 ACCESS "access",
        5 UPDATE "update",
        6 INSERT "insert",
        7 DELETE "delete",
        8 NOT_KEY "not_key",
        9 INCOMPLETE "incomplete",
        10 VARIABLE_FLAGS "variable_flags",
    }
}

impl Categories {
    /// Adds the categories that follow from a command's flags, so that the table need not repeat them.
    pub(super) const fn with_implied(mut self, flags: Flags) -> Self {
        let reads = if self.contains(Self::SCRIPTING) { Self::NONE } else { Self::READ };
        let implied = [
            (Flags::WRITE, Self::WRITE),
            (Flags::READONLY, reads),
            (Flags::ADMIN, Self::ADMIN.with(Self::DANGEROUS)),
            (Flags::PUBSUB, Self::PUBSUB),
            (Flags::FAST, Self::FAST),
            (Flags::BLOCKING, Self::BLOCKING),
        ];
        let mut index = 0;
        while index < implied.len() {
            if flags.contains(implied[index].0) {
                self = self.with(implied[index].1);
            }
            index += 1;
        }
        if self.contains(Self::FAST) { self } else { self.with(Self::SLOW) }
    }
}

/// The family under which Redis documents a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Group {
    String,
    Bitmap,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
    Hyperloglog,
    Geo,
    Generic,
    Transactions,
    Scripting,
    Pubsub,
    Connection,
    Server,
    Cluster,
}

impl Group {
    /// The name that COMMAND DOCS gives it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Bitmap => "bitmap",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "sorted-set",
            Self::Stream => "stream",
            Self::Hyperloglog => "hyperloglog",
            Self::Geo => "geo",
            Self::Generic => "generic",
            Self::Transactions => "transactions",
            Self::Scripting => "scripting",
            Self::Pubsub => "pubsub",
            Self::Connection => "connection",
            Self::Server => "server",
            Self::Cluster => "cluster",
        }
    }
}
