//! The payloads of DUMP and FUNCTION DUMP: records in the file's encoding, a version and a checksum.

use std::io;

use slotway_rdb::{Cause, Sink, Source, Version, opcode, payload};

use super::{WRITTEN_VERSION, decode, encode};
use crate::value::{EncodingLimits, Value};

/// Why a payload was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadError {
    /// Its version is too new or its checksum is wrong.
    Footer,
    /// It is intact but does not hold what it should.
    Content,
    /// It holds this, for which the node has no place.
    Unrepresentable(&'static str),
}

fn seal(write: impl FnOnce(&mut Sink<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut sink = Sink::new(Vec::new());
    let written = write(&mut sink).and_then(|()| {
        sink.bytes(&WRITTEN_VERSION.0.to_le_bytes());
        sink.finish()
    });
    written.expect("writing to memory cannot fail")
}

/// Makes a payload of `content`, whatever it is.
pub fn with_footer(content: &[u8]) -> Vec<u8> {
    payload::seal(content.to_vec(), Version(14))
}

fn unseal(payload: &[u8]) -> Result<(&[u8], Version), PayloadError> {
    payload::open(payload).filter(|(_, version)| version.is_known()).ok_or(PayloadError::Footer)
}

/// Whether a payload that [`restore`] accepted has a later version than [`dump`] gives.
pub fn is_newer_than_written(payload: &[u8]) -> bool {
    payload::version(payload).is_some_and(|version| !WRITTEN_VERSION.reads(version))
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
    let (content, version) = unseal(payload)?;
    let mut source = Source::new(content);
    let kind = source.byte().and_then(|byte| source.kind(byte, version));
    match kind.and_then(|kind| decode::value(&mut source, kind, limits)).map_err(|error| error.cause) {
        Ok(value) if !value.is_empty_collection() => Ok(value),
        Err(Cause::Unrepresentable(what)) => Err(PayloadError::Unrepresentable(what)),
        _ => Err(PayloadError::Content),
    }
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
    let (content, _) = unseal(payload)?;
    let mut source = Source::new(content);
    let mut libraries = Vec::new();
    while source.offset() < content.len() as u64 {
        let opcode = source.byte().ok().filter(|&byte| byte == opcode::FUNCTION);
        libraries.push(opcode.and_then(|_| source.string().ok()).ok_or(PayloadError::Content)?);
    }
    Ok(libraries)
}
