//! The payloads of DUMP and FUNCTION DUMP: entries in the file's encoding, a version and a checksum.

use crate::format::{CHECKSUM, Version};

/// The version that a payload states.
pub fn version(payload: &[u8]) -> Option<Version> {
    let (checked, _) = payload.split_last_chunk::<8>()?;
    Some(Version(u16::from_le_bytes(*checked.last_chunk()?)))
}

/// A payload's content and version, unless its checksum is wrong.
pub fn open(payload: &[u8]) -> Option<(&[u8], Version)> {
    let (checked, checksum) = payload.split_last_chunk()?;
    let (content, _) = checked.split_last_chunk::<2>()?;
    (u64::from_le_bytes(*checksum) == CHECKSUM.checksum(checked)).then_some((content, version(payload)?))
}

/// Makes a payload of `content`, whatever it is.
pub fn seal(mut content: Vec<u8>, version: Version) -> Vec<u8> {
    content.extend(version.0.to_le_bytes());
    content.extend(CHECKSUM.checksum(&content).to_le_bytes());
    content
}
