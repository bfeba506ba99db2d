//! The node's values in Redis's RDB format: snapshot files and DUMP payloads.
//!
//! Reading takes whatever [`slotway_rdb`] does, if the node can hold it. Writing keeps to what Redis 7.0 loads.

mod decode;
mod encode;
mod payload;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod writer;

pub use payload::{
    PayloadError, dump, dump_functions, is_newer_than_written, restore, restore_functions, with_footer,
};
pub use reader::{Reader, Record};
pub use slotway_rdb::KeyMetadata;
use slotway_rdb::Version;
pub use writer::Writer;

const WRITTEN_VERSION: Version = Version::REDIS_7;
