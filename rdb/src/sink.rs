//! Writes the format's lengths and strings, keeping the checksum.

use std::io::{self, Write};

use slotway_protocol::number::parse_i64;

use crate::format::{CHECKSUM, Digest, prefix};
use crate::item::Item;
use crate::lzf::Compressor;

/// Output is handed on in pieces of about this size.
const BUFFER_BYTES: usize = 64 << 10;

/// Shorter strings are not worth compressing.
const COMPRESSIBLE_MIN_BYTES: usize = 32;

/// Redis expands no compressed string beyond what 32 bits can count.
const COMPRESSIBLE_MAX_BYTES: usize = i32::MAX as usize;

/// A buffered output. Only strings can be long, so only they and [`Self::drain_if_full`] can fail.
pub struct Sink<W> {
    output: W,
    buffer: Vec<u8>,
    digest: Digest,
    /// `None` leaves strings uncompressed.
    compressor: Option<Compressor>,
}

impl<W: Write> Sink<W> {
    pub fn new(output: W) -> Self {
        Self {
            output,
            buffer: Vec::new(),
            digest: CHECKSUM.digest(),
            compressor: Some(Compressor::default()),
        }
    }

    /// Whether to compress strings from here on, which is the default.
    pub fn set_compression(&mut self, enabled: bool) {
        self.compressor = enabled.then(Default::default);
    }

    /// A few bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    /// A length, a count or another unsigned number.
    pub fn length(&mut self, length: u64) {
        if length < 1 << 6 {
            self.byte(length as u8);
        } else if length < 1 << 14 {
            self.bytes(&[prefix::LENGTH_14_BITS | (length >> 8) as u8, length as u8]);
        } else if let Ok(length) = u32::try_from(length) {
            self.byte(prefix::LENGTH_32_BITS);
            self.bytes(&length.to_be_bytes());
        } else {
            self.byte(prefix::LENGTH_64_BITS);
            self.bytes(&length.to_be_bytes());
        }
    }

    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    /// A string in its shortest encoding.
    pub fn string(&mut self, string: &[u8]) -> io::Result<()> {
        if let Some(number) = parse_i64(string).and_then(|number| i32::try_from(number).ok()) {
            let (first, width_bytes) = match number {
                -0x80..0x80 => (prefix::INTEGER_8_BITS, 1),
                _ if i16::try_from(number).is_ok() => (prefix::INTEGER_16_BITS, 2),
                _ => (prefix::INTEGER_32_BITS, 4),
            };
            self.byte(first);
            return self.content(&number.to_le_bytes()[..width_bytes]);
        }
        if (COMPRESSIBLE_MIN_BYTES..COMPRESSIBLE_MAX_BYTES).contains(&string.len())
            && let Some(mut compressor) = self.compressor.take()
        {
            let written = compressor.compress(string).map(|compressed| {
                self.byte(prefix::COMPRESSED);
                self.count(compressed.len());
                self.count(string.len());
                self.content(compressed)
            });
            self.compressor = Some(compressor);
            if let Some(written) = written {
                return written;
            }
        }
        self.count(string.len());
        self.content(string)
    }

    pub(crate) fn item(&mut self, item: Item<'_>) -> io::Result<()> {
        match item {
            Item::Bytes(bytes) => self.string(bytes),
            Item::Integer(number) => self.string(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// Gives the output with all that was written, and no checksum.
    pub(crate) fn into_output(mut self) -> io::Result<W> {
        self.drain().map(|()| self.output)
    }

    fn content(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() < BUFFER_BYTES {
            self.bytes(bytes);
            return self.drain_if_full();
        }
        self.drain()?;
        self.digest.update(bytes);
        self.output.write_all(bytes)
    }

    pub fn drain_if_full(&mut self) -> io::Result<()> {
        if self.buffer.len() < BUFFER_BYTES { Ok(()) } else { self.drain() }
    }

    fn drain(&mut self) -> io::Result<()> {
        self.digest.update(&self.buffer);
        self.output.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Writes the checksum of everything before it and flushes.
    pub fn finish(mut self) -> io::Result<W> {
        self.digest.update(&self.buffer);
        self.buffer.extend(self.digest.finalize().to_le_bytes());
        self.output.write_all(&self.buffer)?;
        self.output.flush()?;
        Ok(self.output)
    }
}
