//! Reads an RDB file one record at a time.

use std::io::BufRead;

use slotway_rdb::{Entry, FileReader, KeyMetadata, Result};

use super::decode;
use crate::value::{Blob, EncodingLimits, Value};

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
    file: FileReader<R>,
    limits: EncodingLimits,
    /// Whether errors leave the key's name out.
    pub hides_keys: bool,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header.
    pub fn new(input: R, limits: EncodingLimits) -> Result<Self> {
        Ok(Self { file: FileReader::new(input)?, limits, hides_keys: false })
    }

    /// The number of bytes read so far.
    pub fn offset(&self) -> u64 {
        self.file.source.offset()
    }

    /// See [`FileReader::next_entry`].
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        self.read_record().map_err(|error| if self.hides_keys { error.without_key() } else { error })
    }

    fn read_record(&mut self) -> Result<Option<Record>> {
        while let Some(entry) = self.file.next_entry()? {
            match entry {
                Entry::Aux { name, value } => return Ok(Some(Record::Aux { name, value })),
                Entry::Function(code) => return Ok(Some(Record::Function(code))),
                Entry::Key { database, kind, metadata } => {
                    let key = decode::blob(&mut self.file.source)?;
                    let value = decode::value(&mut self.file.source, kind, &self.limits);
                    let value = value.map_err(|error| error.in_key(&key))?;
                    // Old versions of Redis could leave an empty collection behind; it skips them too.
                    if !value.is_empty_collection() {
                        return Ok(Some(Record::Key { database, key, value, metadata }));
                    }
                }
            }
        }
        Ok(None)
    }
}
