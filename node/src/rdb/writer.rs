//! Writes an RDB file one record at a time.

use std::io::{self, Write};

use slotway_rdb::{KeyMetadata, Sink, opcode};

use super::{WRITTEN_VERSION, encode};
use crate::value::Value;

/// A writer with its own buffer. The file is incomplete until [`Self::finish`].
pub struct Writer<W> {
    sink: Sink<W>,
}

impl<W: Write> Writer<W> {
    /// Writes the header.
    pub fn new(output: W) -> io::Result<Self> {
        let mut sink = Sink::new(output);
        sink.bytes(format!("REDIS{:04}", WRITTEN_VERSION.0).as_bytes());
        sink.drain_if_full()?;
        Ok(Self { sink })
    }

    /// Whether to compress strings from here on, which is the default.
    pub fn set_compression(&mut self, enabled: bool) {
        self.sink.set_compression(enabled);
    }

    /// Writes a named fact about the file or its server.
    pub fn aux(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> io::Result<()> {
        self.sink.byte(opcode::AUX);
        self.sink.string(name.as_ref())?;
        self.sink.string(value.as_ref())
    }

    /// Writes the source code of a function library.
    pub fn function(&mut self, code: &[u8]) -> io::Result<()> {
        self.sink.byte(opcode::FUNCTION);
        self.sink.string(code)
    }

    /// Starts a database. The counts are hints by which Redis sizes its tables.
    pub fn select_database(
        &mut self,
        index: usize,
        key_count: usize,
        expiring_count: usize,
    ) -> io::Result<()> {
        self.sink.byte(opcode::SELECT);
        self.sink.count(index);
        self.sink.byte(opcode::DATABASE_SIZE);
        self.sink.count(key_count);
        self.sink.count(expiring_count);
        self.sink.drain_if_full()
    }

    /// Writes a key of the current database.
    pub fn entry(&mut self, key: &[u8], value: &Value, metadata: &KeyMetadata) -> io::Result<()> {
        if let Some(expires_at_ms) = metadata.expires_at_ms {
            self.sink.byte(opcode::DEADLINE_MS);
            self.sink.bytes(&expires_at_ms.to_le_bytes());
        }
        if let Some(idle_seconds) = metadata.idle_seconds {
            self.sink.byte(opcode::IDLE);
            self.sink.length(idle_seconds);
        }
        if let Some(frequency) = metadata.frequency {
            self.sink.bytes(&[opcode::FREQUENCY, frequency]);
        }
        self.sink.byte(encode::kind_of(value));
        self.sink.string(key)?;
        encode::value(&mut self.sink, value)
    }

    /// Writes the end mark and the checksum, flushes, and returns the output.
    pub fn finish(mut self) -> io::Result<W> {
        self.sink.byte(opcode::END);
        self.sink.finish()
    }
}
