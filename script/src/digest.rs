//! The names of scripts.

/// A SHA-1 digest in lower-case hexadecimal.
pub type Digest = [u8; 40];

pub fn digest(bytes: &[u8]) -> Digest {
    let raw = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|index| {
        let nibble = if index % 2 == 0 { raw[index / 2] >> 4 } else { raw[index / 2] & 15 };
        b"0123456789abcdef"[usize::from(nibble)]
    })
}

#[inline]
pub fn parse_digest(arg: &[u8]) -> Option<Digest> {
    Digest::try_from(arg).ok().map(|digest| digest.map(|byte| byte.to_ascii_lowercase()))
}
