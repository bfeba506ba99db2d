//! Text files as editors save them.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// Far more than any configuration or bundle of certificates, and a bound on a mistake such as `/dev/zero`.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Reads a file in UTF-8 or UTF-16, without its byte-order mark. The error does not name the file.
pub fn read(path: &Path) -> io::Result<String> {
    let bytes = read_bytes(path)?;
    String::from_utf8(to_utf8(&bytes)?.into_owned()).map_err(|error| {
        let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
        invalid(format!("line {line} is not UTF-8 text: save the file as UTF-8"))
    })
}

/// A file of settings or certificates, as it is stored.
pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(invalid(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

/// Converts UTF-16 and drops byte-order marks. Anything else is passed on unchecked.
///
/// UTF-16 without a mark is known by the zero byte in its first character, since these files begin with ASCII.
pub fn to_utf8(bytes: &[u8]) -> io::Result<Cow<'_, [u8]>> {
    const MARK: &str = "\u{feff}";
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(invalid("it is UTF-32 text: save it as UTF-8".into()));
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => u16::from_be_bytes,
        mut rest => {
            while let Some(unmarked) = rest.strip_prefix(MARK.as_bytes()) {
                rest = unmarked;
            }
            return Ok(rest.into());
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    let text = text.ok().filter(|_| odd.is_empty());
    let text =
        text.ok_or_else(|| invalid("it begins as UTF-16 but does not go on so: save it as UTF-8".into()))?;
    Ok(text.trim_start_matches(MARK).as_bytes().to_vec().into())
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_that_windows_writes_reads_alike() {
        let plain = "a = 'é𝄞'\r\n";
        for text in [plain.to_owned(), format!("\u{feff}{plain}")] {
            let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(to_utf8(&bytes).unwrap(), plain.as_bytes());
            }
        }
        assert!(to_utf8(b"\xff\xfea\0b").is_err());
    }
}
