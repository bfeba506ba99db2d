//! What FUNCTION DUMP gives: each library as an opcode and a string in RDB's encoding, then RDB's version and a
//! checksum.

use slotway_protocol::inline;
use slotway_topology::stamp::LIBRARY;

use crate::base::fault::Fault;

static CHECKSUM: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);

const FUNCTION: u8 = 245;
/// The form in which release candidates of Redis 7.0 wrote a library. Redis 7.0 still reads it.
const EARLY_FUNCTION: u8 = 246;
const LENGTH_32_BITS: u8 = 0x80;
const LENGTH_64_BITS: u8 = 0x81;
const COMPRESSED: u8 = 0xC3;
/// How much of a compressed library is unpacked in search of the end of its first line.
const MAX_HEADER_BYTES: usize = 64 * 1024;

pub struct Payload<'a> {
    libraries: &'a [u8],
    version: &'a [u8; 2],
}

impl<'a> Payload<'a> {
    /// `None` if the checksum is wrong, so that no server would take it.
    pub fn open(bytes: &'a [u8]) -> Option<Self> {
        let (summed, checksum) = bytes.split_last_chunk()?;
        let (libraries, version) = summed.split_last_chunk()?;
        (CHECKSUM.checksum(summed) == u64::from_le_bytes(*checksum)).then_some(Self { libraries, version })
    }

    /// The payload without any stamp that it had, and with the one whose code is given.
    pub fn with_stamp(&self, code: Option<&[u8]>) -> Result<Vec<u8>, Fault> {
        let mut out = Vec::with_capacity(self.libraries.len());
        if let Some(code) = code {
            let length = u32::try_from(code.len()).map_err(|_| Fault::unexpected_reply())?;
            out.extend([FUNCTION, LENGTH_32_BITS]);
            out.extend(length.to_be_bytes());
            out.extend(code);
        }
        let mut rest = self.libraries;
        while let Some((start, after)) = read_library(rest) {
            if start.len() >= MAX_HEADER_BYTES && !start.contains(&b'\n') {
                return Err(Fault::new("ERR Invalid library metadata"));
            }
            if !has_reserved_name(&start) {
                out.extend(&rest[..rest.len() - after.len()]);
            }
            rest = after;
        }
        if rest.first() == Some(&EARLY_FUNCTION) {
            return Err(Fault::new("ERR Pre-GA function format not supported"));
        }
        // Whatever is left is no library, and makes the server refuse the whole payload.
        out.extend(rest);
        out.extend(self.version);
        out.extend(CHECKSUM.checksum(&out).to_le_bytes());
        Ok(out)
    }
}

/// Whether a library's code gives it the stamp's name. Case does not count, as it does not in FUNCTION LIST's patterns.
pub fn has_reserved_name(code: &[u8]) -> bool {
    let header = &code[..memchr::memchr(b'\n', code).unwrap_or(code.len())];
    let naming = format!("name={LIBRARY}");
    // The server takes a name to end at a zero byte, which an escape can put there.
    let names_it = |word: &Vec<u8>| {
        word.split(|&byte| byte == 0).next().is_some_and(|word| word.eq_ignore_ascii_case(naming.as_bytes()))
    };
    inline::split(header).is_ok_and(|words| words.iter().any(names_it))
}

/// The start of the first library's code, with at least its first line, and what follows that library.
fn read_library(input: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let string = input.strip_prefix(&[FUNCTION])?;
    if let Some(lengths) = string.strip_prefix(&[COMPRESSED]) {
        let (packed_length, rest) = read_length(lengths)?;
        let (packed, after) = read_length(rest)?.1.split_at_checked(packed_length)?;
        return Some((unpack_header(packed)?, after));
    }
    // The other special encodings are numbers.
    let (length, rest) = read_length(string).filter(|_| string[0] >> 6 != 3)?;
    let (code, after) = rest.split_at_checked(length)?;
    Some((code[..code.len().min(MAX_HEADER_BYTES)].to_vec(), after))
}

fn read_length(input: &[u8]) -> Option<(usize, &[u8])> {
    let (&first, rest) = input.split_first()?;
    let (high_bits, more_bytes) = match first {
        LENGTH_32_BITS => (0, 4),
        LENGTH_64_BITS => (0, 8),
        _ if first >> 6 == 2 => return None,
        _ => (first & 0x3F, usize::from(first >> 6 == 1)),
    };
    let (more, rest) = rest.split_at_checked(more_bytes)?;
    let length = more.iter().fold(u64::from(high_bits), |length, &byte| length << 8 | u64::from(byte));
    Some((usize::try_from(length).ok()?, rest))
}

/// Unpacks LZF up to the first line break. Each step is a run of literal bytes or a copy of earlier output.
fn unpack_header(packed: &[u8]) -> Option<Vec<u8>> {
    let (mut bytes, mut out) = (packed.iter().copied(), Vec::new());
    while let Some(control) = bytes.next().map(usize::from) {
        let before = out.len();
        if control < 32 {
            out.extend(bytes.by_ref().take(control + 1));
        } else {
            let extra = if control >> 5 == 7 { usize::from(bytes.next()?) } else { 0 };
            let distance = ((control & 0x1F) << 8 | usize::from(bytes.next()?)) + 1;
            let start = before.checked_sub(distance)?;
            // Byte by byte, since a copy may overlap its own output.
            for position in start..start + (control >> 5) + extra + 2 {
                out.push(out[position]);
            }
        }
        if out[before..].contains(&b'\n') || out.len() >= MAX_HEADER_BYTES {
            break;
        }
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(libraries: &[u8]) -> Vec<u8> {
        let summed = [libraries, &[10, 0]].concat();
        [&summed[..], &CHECKSUM.checksum(&summed).to_le_bytes()].concat()
    }

    fn stripped(libraries: &[u8]) -> Result<Vec<u8>, Fault> {
        Payload::open(&sealed(libraries)).unwrap().with_stamp(None)
    }

    #[test]
    fn the_name_is_found_however_it_is_written() {
        for header in ["name=__slotway__", "  NAME=\"__slot\\x77ay__\"\r", "'name=__Slotway__'"] {
            assert!(has_reserved_name(format!("#!lua {header}\nreturn").as_bytes()), "{header}");
        }
        assert!(!has_reserved_name(b"#!lua name=__slotway__2\n-- name=__slotway__"));
    }

    #[test]
    fn a_stamp_is_taken_out_even_if_its_header_is_compressed() {
        let other = b"\xF5\x0D#!lua name=a\n";
        // The five spaces that follow the first are a copy.
        let packed = b"\x05#!lua \x60\x00\x10name=__slotway__\n";
        let stamp = [&[FUNCTION, COMPRESSED, packed.len() as u8, 28], &packed[..]].concat();
        assert_eq!(unpack_header(packed).unwrap(), b"#!lua      name=__slotway__\n");
        assert_eq!(stripped(&[other, &stamp[..], other].concat()).unwrap(), sealed(&other.repeat(2)));
    }

    #[test]
    fn damage_is_left_for_the_server_to_refuse() {
        for damaged in [&b"\xF5"[..], b"\xF5\x20short", b"\xF5\xC3\x02\x09\x20\x05", b"\xF5\x81\xFF", b"\x00"]
        {
            assert_eq!(stripped(damaged).unwrap(), sealed(damaged));
        }
        assert!(stripped(&[EARLY_FUNCTION]).is_err());
        assert!(Payload::open(b"short").is_none() && Payload::open(b"a wrong checksum").is_none());
    }
}
