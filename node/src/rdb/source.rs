//! Reads the format's lengths and strings, keeping the offset and the checksum.

use std::io::{self, Read};

use super::error::{Cause, Error};
use super::{CHECKSUM, Digest, lzf, prefix};
use crate::value::{Blob, read_signed};

/// A string is read in steps of this size, so that a false length costs no more memory than one step.
const STEP_BYTES: usize = 64 << 10;

pub type Result<T> = std::result::Result<T, Error>;

/// An input that reads exactly what is asked for.
pub struct Source<R> {
    input: R,
    offset: u64,
    digest: Digest,
    scratch: Vec<u8>,
}

impl<R: Read> Source<R> {
    pub fn new(input: R) -> Self {
        Self { input, offset: 0, digest: CHECKSUM.digest(), scratch: Vec::new() }
    }

    /// The number of bytes read.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The checksum of the bytes read.
    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    /// An error about what was just read.
    pub fn damaged(&self, what: &'static str) -> Error {
        Error::new(self.offset, Cause::Damaged(what))
    }

    fn fill(&mut self, target: &mut [u8]) -> Result<()> {
        self.input.read_exact(target).map_err(|error| {
            let is_end = error.kind() == io::ErrorKind::UnexpectedEof;
            Error::new(self.offset, if is_end { Cause::Truncated } else { Cause::Io(error) })
        })?;
        self.digest.update(target);
        self.offset += target.len() as u64;
        Ok(())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    pub fn time_ms(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A length, a count or another unsigned number.
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..prefix::LENGTH_14_BITS => Ok(first.into()),
            prefix::LENGTH_14_BITS..prefix::LENGTH_32_BITS => {
                Ok(u16::from_be_bytes([first & 0x3F, self.byte()?]).into())
            }
            prefix::LENGTH_32_BITS => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64_BITS => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(self.damaged("an invalid length")),
        }
    }

    /// The next `length_bytes` bytes as they are.
    pub fn bytes(&mut self, length_bytes: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append(length_bytes, &mut bytes)?;
        Ok(bytes)
    }

    fn append(&mut self, mut length_bytes: u64, target: &mut Vec<u8>) -> Result<()> {
        while length_bytes > 0 {
            let (start, step_bytes) = (target.len(), length_bytes.min(STEP_BYTES as u64));
            target.resize(start + step_bytes as usize, 0);
            self.fill(&mut target[start..])?;
            length_bytes -= step_bytes;
        }
        Ok(())
    }

    /// A string in any of its encodings.
    pub fn string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string_into(&mut string)?;
        Ok(string)
    }

    /// The same, with no allocation but the blob's own.
    pub fn blob(&mut self) -> Result<Blob> {
        let mut string = std::mem::take(&mut self.scratch);
        string.clear();
        self.string_into(&mut string)?;
        if string.len() > STEP_BYTES {
            return Ok(string.into());
        }
        self.scratch = string;
        Ok(self.scratch[..].into())
    }

    fn string_into(&mut self, target: &mut Vec<u8>) -> Result<()> {
        let number = match self.byte()? {
            prefix::INTEGER_8_BITS => read_signed(&self.array::<1>()?),
            prefix::INTEGER_16_BITS => read_signed(&self.array::<2>()?),
            prefix::INTEGER_32_BITS => read_signed(&self.array::<4>()?),
            prefix::COMPRESSED => {
                let (compressed_bytes, length_bytes) = (self.length()?, self.length()?);
                let expanded = lzf::decompress(&self.bytes(compressed_bytes)?, length_bytes, target);
                return expanded.ok_or_else(|| self.damaged("an invalid compressed string"));
            }
            first => {
                let length_bytes = self.length_from(first)?;
                return self.append(length_bytes, target);
            }
        };
        target.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }
}
