//! The payloads of DUMP and FUNCTION DUMP: records in the file's encoding, a version and a checksum.

use std::io;

use super::sink::Sink;
use super::source::Source;
use super::{CHECKSUM, NEWEST_READ_VERSION, WRITTEN_VERSION, decode, encode, opcode};
use crate::value::{EncodingLimits, Value};

/// Why a payload was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadError {
    /// Its version is too new or its checksum is wrong.
    Footer,
    /// It is intact but does not hold what it should.
    Content,
}

fn seal(write: impl FnOnce(&mut Sink<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut sink = Sink::new(Vec::new());
    let written = write(&mut sink).and_then(|()| {
        sink.bytes(&WRITTEN_VERSION.to_le_bytes());
        sink.finish()
    });
    written.expect("writing to memory cannot fail")
}

/// Makes a payload of `content`, whatever it is.
pub fn with_footer(content: &[u8]) -> Vec<u8> {
    let mut payload = [content, &NEWEST_READ_VERSION.to_le_bytes()].concat();
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    payload
}

fn unseal(payload: &[u8]) -> Result<&[u8], PayloadError> {
    let (checked, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (content, version) = checked.split_last_chunk().ok_or(PayloadError::Footer)?;
    let is_sound = u16::from_le_bytes(*version) <= NEWEST_READ_VERSION
        && u64::from_le_bytes(*checksum) == CHECKSUM.checksum(checked);
    if is_sound { Ok(content) } else { Err(PayloadError::Footer) }
}

/// Whether a payload that [`restore`] accepted has a later version than [`dump`] gives.
pub fn is_newer_than_written(payload: &[u8]) -> bool {
    let version = payload.split_last_chunk::<8>().and_then(|(checked, _)| checked.last_chunk());
    version.is_some_and(|&version| u16::from_le_bytes(version) > WRITTEN_VERSION)
}

/// The payload that DUMP gives for `value`.
pub fn dump(value: &Value) -> Vec<u8> {
    seal(|sink| {
        sink.byte(encode::kind_of(value));
        encode::value(sink, value)
    })
}

/// The value in a payload from DUMP.
pub fn restore(payload: &[u8], limits: &EncodingLimits) -> Result<Value, PayloadError> {
    let mut source = Source::new(unseal(payload)?);
    let value = source.byte().and_then(|kind| {
        decode::check_kind(&source, kind)?;
        decode::value(&mut source, kind, limits)
    });
    value.ok().filter(|value| !value.is_empty_collection()).ok_or(PayloadError::Content)
}

/// The payload that FUNCTION DUMP gives for libraries with this source code.
pub fn dump_functions<C: AsRef<[u8]>>(libraries: impl IntoIterator<Item = C>) -> Vec<u8> {
    seal(|sink| {
        libraries.into_iter().try_for_each(|code| {
            sink.byte(opcode::FUNCTION);
            sink.string(code.as_ref())
        })
    })
}

/// The source code of the libraries in a payload from FUNCTION DUMP.
pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let content = unseal(payload)?;
    let mut source = Source::new(content);
    let mut libraries = Vec::new();
    while source.offset() < content.len() as u64 {
        let opcode = source.byte().ok().filter(|&byte| byte == opcode::FUNCTION);
        libraries.push(opcode.and_then(|_| source.string().ok()).ok_or(PayloadError::Content)?);
    }
    Ok(libraries)
}
