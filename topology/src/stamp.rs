//! Where a group's data carries its stamp, which says whose data it is.
//!
//! The dashboard writes and reads stamps. Proxies only keep them from clients, and keep them in place.

/// The function library that holds the stamp on Redis 7 and later, and the name of its one function. A library is
/// saved and replicated with the keys, and is neither flushed with them nor evicted.
pub const LIBRARY: &str = "__slotway__";

/// The string key that holds the stamp on Redis 6.2, which has no functions. It stays there for a moment after a
/// newer server has taken over.
pub const KEY: &[u8] = b"__slotway__:stamp";

/// The database of [`KEY`]: the one that applications use least.
pub const DATABASE: u8 = 15;

/// The first line of the library's code.
pub const LIBRARY_HEADER: &str = "#!lua name=__slotway__\n";
