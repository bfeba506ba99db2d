//! Reads an RDB file one record at a time.

use std::io::BufRead;

use super::error::{Cause, Error, QUOTED_KEY_MAX_BYTES};
use super::source::{Result, Source};
use super::{KeyMetadata, MAGIC, NEWEST_READ_VERSION, decode, opcode};
use crate::value::{Blob, EncodingLimits, Value};

/// The first version that ends in a checksum.
const CHECKSUM_VERSION: u16 = 5;

/// One thing that a file holds.
pub enum Record {
    /// A named fact about the file or its server, such as `repl-id`.
    Aux {
        /// The fact's name.
        name: Vec<u8>,
        /// Its value; a number is in decimal.
        value: Vec<u8>,
    },
    /// The source code of a function library.
    Function(Vec<u8>),
    /// A key. Its deadline may have passed.
    Key {
        /// The database's number, which the reader does not limit.
        database: u64,
        /// The key's name.
        key: Blob,
        /// Its value, never an empty collection.
        value: Value,
        /// Its deadline and usage.
        metadata: KeyMetadata,
    },
}

/// A reader that takes no byte beyond the file's checksum, so other data may follow in its input.
pub struct Reader<R> {
    source: Source<R>,
    limits: EncodingLimits,
    version: u16,
    database: u64,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header.
    pub fn new(input: R, limits: EncodingLimits) -> Result<Self> {
        let mut source = Source::new(input);
        let not_rdb = || Error::new(0, Cause::Damaged("no RDB signature"));
        if source.array()? != *MAGIC {
            return Err(not_rdb());
        }
        let digits = source.array::<4>()?;
        let version =
            std::str::from_utf8(&digits).ok().and_then(|text| text.parse().ok()).ok_or_else(not_rdb)?;
        if !(1..=NEWEST_READ_VERSION).contains(&version) {
            return Err(Error::new(MAGIC.len() as u64, Cause::Version(version)));
        }
        Ok(Self { source, limits, version, database: 0 })
    }

    /// The number of bytes read so far.
    pub fn offset(&self) -> u64 {
        self.source.offset()
    }

    /// The next record, or `None` at the end. Records are not known to be intact until then, when the
    /// checksum has been verified. Do not call it again after `None` or an error.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        let mut metadata = KeyMetadata::default();
        loop {
            let source = &mut self.source;
            match source.byte()? {
                opcode::END => return self.verify_checksum().map(|()| None),
                opcode::SELECT => self.database = source.length()?,
                opcode::DATABASE_SIZE => _ = (source.length()?, source.length()?),
                opcode::DEADLINE_MS => metadata.expires_at_ms = Some(source.time_ms()?),
                opcode::DEADLINE_SECONDS => {
                    metadata.expires_at_ms = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
                }
                opcode::IDLE => metadata.idle_seconds = Some(source.length()?),
                opcode::FREQUENCY => metadata.frequency = Some(source.byte()?),
                opcode::AUX => {
                    return Ok(Some(Record::Aux { name: source.string()?, value: source.string()? }));
                }
                opcode::FUNCTION => return Ok(Some(Record::Function(source.string()?))),
                opcode::MODULE_DATA => return Err(Error::new(source.offset() - 1, Cause::Module)),
                kind => {
                    let (key, value) = self.key_and_value(kind)?;
                    // Old versions of Redis could leave an empty collection behind; it skips them too.
                    if !value.is_empty_collection() {
                        return Ok(Some(Record::Key { database: self.database, key, value, metadata }));
                    }
                    metadata = KeyMetadata::default();
                }
            }
        }
    }

    fn key_and_value(&mut self, kind: u8) -> Result<(Blob, Value)> {
        decode::check_kind(&self.source, kind)?;
        let key = self.source.blob()?;
        match decode::value(&mut self.source, kind, &self.limits) {
            Ok(value) => Ok((key, value)),
            Err(error) => {
                Err(Error { key: Some(key[..key.len().min(QUOTED_KEY_MAX_BYTES)].into()), ..error })
            }
        }
    }

    fn verify_checksum(&mut self) -> Result<()> {
        if self.version < CHECKSUM_VERSION {
            return Ok(());
        }
        let (offset, computed) = (self.source.offset(), self.source.checksum());
        match u64::from_le_bytes(self.source.array()?) {
            // Zero is what a server with `rdbchecksum no` writes.
            stored if stored == 0 || stored == computed => Ok(()),
            stored => Err(Error::new(offset, Cause::Checksum { stored, computed })),
        }
    }
}
