//! Reads the format's lengths and strings, keeping the offset and the checksum.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use crate::error::{Cause, Error, Result};
use crate::format::{CHECKSUM, Digest, Kind, Version, prefix};
use crate::item::read_signed;
use crate::lzf;

/// A string is read in steps of this size, so that a false length costs no more memory than one step.
const STEP_BYTES: usize = 64 << 10;
const BAD_COMPRESSION: &str = "an invalid compressed string";

type Take<'a> = dyn FnMut(&[u8]) -> std::result::Result<(), Cause> + 'a;

/// An input that reads exactly what is asked for.
pub struct Source<R> {
    input: R,
    offset: u64,
    digest: Digest,
    scratch: Vec<u8>,
    /// What has been read since [`Self::recording`] began, and how much of it may be kept.
    recorded: Option<(Vec<u8>, usize)>,
}

impl<R: Read> Source<R> {
    pub fn new(input: R) -> Self {
        Self { input, offset: 0, digest: CHECKSUM.digest(), scratch: Vec::new(), recorded: None }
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
    pub fn error(&self, cause: Cause) -> Error {
        Error::new(self.offset, cause)
    }

    pub fn damaged(&self, what: &'static str) -> Error {
        self.error(Cause::Damaged(what))
    }

    /// What `byte`, which was just read, announces.
    pub fn kind(&self, byte: u8, version: Version) -> Result<Kind> {
        Kind::new(byte, version).map_err(|cause| Error::new(self.offset - 1, cause))
    }

    fn fill(&mut self, target: &mut [u8]) -> Result<()> {
        self.input.read_exact(target).map_err(|error| {
            let is_end = error.kind() == io::ErrorKind::UnexpectedEof;
            Error::new(self.offset, if is_end { Cause::Truncated } else { Cause::Io(error) })
        })?;
        self.digest.update(target);
        self.offset += target.len() as u64;
        match &mut self.recorded {
            Some((bytes, max_bytes)) if bytes.len() + target.len() <= *max_bytes => {
                bytes.extend_from_slice(target)
            }
            recorded => *recorded = None,
        }
        Ok(())
    }

    /// Appends to `start` all that `read` reads. It gives `None` if that comes to more than `max_bytes`.
    pub fn recording(
        &mut self,
        (start, max_bytes): (Vec<u8>, usize),
        read: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Option<Vec<u8>>> {
        self.recorded = Some((start, max_bytes));
        let outcome = read(self);
        let recorded = self.recorded.take();
        outcome.map(|()| recorded.map(|(bytes, _)| bytes))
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

    /// The same, with no allocation unless it is long.
    pub fn passing_string(&mut self) -> Result<Cow<'_, [u8]>> {
        let mut string = std::mem::take(&mut self.scratch);
        string.clear();
        self.string_into(&mut string)?;
        if string.len() > STEP_BYTES {
            return Ok(string.into());
        }
        self.scratch = string;
        Ok(self.scratch[..].into())
    }

    /// Gives `take` a string in pieces, so that its length costs no memory. There is at least one.
    pub fn string_in_pieces(&mut self, take: &mut Take<'_>) -> Result<()> {
        let mut piece = std::mem::take(&mut self.scratch);
        piece.clear();
        match self.byte()? {
            prefix::COMPRESSED => self.expand_in_pieces(&mut piece, take)?,
            first @ (prefix::LENGTH_32_BITS | prefix::LENGTH_64_BITS) => {
                let mut left_bytes = self.length_from(first)?;
                while left_bytes > STEP_BYTES as u64 {
                    self.append(STEP_BYTES as u64, &mut piece)?;
                    take(&piece).map_err(|cause| self.error(cause))?;
                    piece.clear();
                    left_bytes -= STEP_BYTES as u64;
                }
                self.append(left_bytes, &mut piece)?;
            }
            first => self.string_from(first, &mut piece)?,
        }
        take(&piece).map_err(|cause| self.error(cause))?;
        self.scratch = piece;
        Ok(())
    }

    /// Leaves the last piece in `output`.
    fn expand_in_pieces(&mut self, output: &mut Vec<u8>, take: &mut Take<'_>) -> Result<()> {
        let (mut unread_bytes, length_bytes) = (self.length()?, self.length()?);
        let (mut compressed, mut taken_bytes) = (Vec::new(), 0);
        while unread_bytes > 0 {
            let step_bytes = unread_bytes.min(STEP_BYTES as u64);
            self.append(step_bytes, &mut compressed)?;
            unread_bytes -= step_bytes;
            // The end of a step may be the start of a literal run.
            let (mut input, kept_bytes) =
                (&compressed[..], if unread_bytes > 0 { lzf::LITERAL_RUN_MAX } else { 0 });
            while input.len() > kept_bytes {
                lzf::expand_one(&mut input, output, 0).ok_or_else(|| self.damaged(BAD_COMPRESSION))?;
                if output.len() > STEP_BYTES + lzf::DISTANCE_MAX {
                    take(&output[..STEP_BYTES]).map_err(|cause| self.error(cause))?;
                    output.drain(..STEP_BYTES);
                    taken_bytes += STEP_BYTES as u64;
                }
            }
            compressed.drain(..compressed.len() - input.len());
        }
        if taken_bytes + output.len() as u64 == length_bytes {
            Ok(())
        } else {
            Err(self.damaged(BAD_COMPRESSION))
        }
    }

    /// Appends a string to `target`.
    pub(crate) fn string_into(&mut self, target: &mut Vec<u8>) -> Result<()> {
        let first = self.byte()?;
        self.string_from(first, target)
    }

    fn string_from(&mut self, first: u8, target: &mut Vec<u8>) -> Result<()> {
        let number = match first {
            prefix::INTEGER_8_BITS => read_signed(&self.array::<1>()?),
            prefix::INTEGER_16_BITS => read_signed(&self.array::<2>()?),
            prefix::INTEGER_32_BITS => read_signed(&self.array::<4>()?),
            prefix::COMPRESSED => {
                let (compressed_bytes, length_bytes) = (self.length()?, self.length()?);
                let expanded = lzf::decompress(&self.bytes(compressed_bytes)?, length_bytes, target);
                return expanded.ok_or_else(|| self.damaged(BAD_COMPRESSION));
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

impl<R: BufRead> Source<R> {
    /// Fails unless the input has been read to its end.
    pub fn require_end(&mut self) -> Result<()> {
        match self.input.fill_buf().map(<[u8]>::is_empty) {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.damaged("more data after the end, as in an append-only file,")),
            Err(error) => Err(self.error(error.into())),
        }
    }
}

impl Source<&[u8]> {
    /// Another source of the bytes that are left.
    pub(crate) fn look_ahead(&self) -> Self {
        Self { offset: self.offset, ..Self::new(self.input) }
    }
}
