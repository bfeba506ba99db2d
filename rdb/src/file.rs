//! Reads an RDB file one entry at a time.

use std::io::BufRead;

use crate::error::{Cause, Error, Result};
use crate::format::{Kind, Version, opcode};
use crate::source::Source;

/// The first version that ends in a checksum.
const CHECKSUM_VERSION: u16 = 5;

/// What a snapshot records about a key beside its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyMetadata {
    /// When the key expires, in Unix time.
    pub expires_at_ms: Option<i64>,
    /// The time since its last use, kept under LRU eviction.
    pub idle_seconds: Option<u64>,
    /// Its logarithmic use counter, kept under LFU eviction.
    pub frequency: Option<u8>,
}

/// One thing that a file holds.
pub enum Entry {
    /// A named fact about the file or its server, such as `repl-id`. A number is in decimal.
    Aux { name: Vec<u8>, value: Vec<u8> },
    /// The source code of a function library.
    Function(Vec<u8>),
    /// The key's name and then its value have to be read from the [source](FileReader::source).
    Key { database: u64, kind: Kind, metadata: KeyMetadata },
}

/// It takes no byte beyond the file's checksum, so other data may follow in its input.
pub struct FileReader<R> {
    pub source: Source<R>,
    version: Version,
    database: u64,
}

impl<R: BufRead> FileReader<R> {
    /// Reads the header.
    pub fn new(input: R) -> Result<Self> {
        let mut source = Source::new(input);
        let not_rdb = || Error::new(0, Cause::Damaged("no RDB signature"));
        let name_bytes = match &source.array()? {
            b"REDIS" => 5,
            b"VALKE" if source.byte()? == b'Y' => 6,
            _ => return Err(not_rdb()),
        };
        let digits = source.bytes(9 - name_bytes)?;
        let version =
            Version(str::from_utf8(&digits).ok().and_then(|text| text.parse().ok()).ok_or_else(not_rdb)?);
        if !version.is_known() {
            return Err(Error::new(name_bytes, Cause::Version(version.0)));
        }
        Ok(Self { source, version, database: 0 })
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// The next entry, or `None` at the end. Entries are not known to be intact until then, when the checksum has been
    /// verified. Do not call it again after `None` or an error.
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        let mut metadata = KeyMetadata::default();
        loop {
            let source = &mut self.source;
            match source.byte()? {
                opcode::END => return self.verify_checksum().map(|()| None),
                opcode::SELECT => self.database = source.length()?,
                opcode::DATABASE_SIZE => _ = (source.length()?, source.length()?),
                opcode::SLOT_SIZE => _ = (source.length()?, source.length()?, source.length()?),
                opcode::DEADLINE_MS => metadata.expires_at_ms = Some(source.time_ms()?),
                opcode::DEADLINE_SECONDS => {
                    metadata.expires_at_ms = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
                }
                opcode::IDLE => metadata.idle_seconds = Some(source.length()?),
                opcode::FREQUENCY => metadata.frequency = Some(source.byte()?),
                opcode::AUX => {
                    return Ok(Some(Entry::Aux { name: source.string()?, value: source.string()? }));
                }
                opcode::FUNCTION => return Ok(Some(Entry::Function(source.string()?))),
                opcode::MODULE_DATA => return Err(Error::new(source.offset() - 1, Cause::Module)),
                byte => {
                    // The name follows whatever the type is, and tells which key is in the way.
                    let kind = source.kind(byte, self.version).map_err(|error| match source.string() {
                        Ok(name) if byte < opcode::KEY_MODULE_DATA => error.in_key(&name),
                        _ => error,
                    })?;
                    return Ok(Some(Entry::Key { database: self.database, kind, metadata }));
                }
            }
        }
    }

    fn verify_checksum(&mut self) -> Result<()> {
        if self.version.0 < CHECKSUM_VERSION {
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
