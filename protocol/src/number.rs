//! Integers as Redis reads them.

/// Parses the canonical decimal form only: no sign but `-`, no leading zero, no `-0`, no spaces.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        _ => (false, text),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    // Accumulated below zero, where the range is wider by one.
    let mut value: i64 = 0;
    for &byte in digits {
        if !byte.is_ascii_digit() {
            return None;
        }
        value = value.checked_mul(10)?.checked_sub(i64::from(byte - b'0'))?;
    }
    if negative { Some(value) } else { value.checked_neg() }
}

/// Reads the commonest kind of header at `at`: the `marker`, a canonical number of up to nine digits, and
/// CRLF. Returns the number and the offset after it, or `None` to leave the line to the general path.
#[inline(always)]
pub(crate) fn short_header(input: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let &[kind, first, second, third] = input.get(at..)?.first_chunk()?;
    if kind != marker || !first.is_ascii_digit() {
        return None;
    }
    let mut value = usize::from(first - b'0');
    if [second, third] == *b"\r\n" {
        return Some((value, at + 4));
    }
    if value == 0 {
        return None;
    }
    for next in at + 2..at + 11 {
        match *input.get(next)? {
            digit @ b'0'..=b'9' => value = value * 10 + usize::from(digit - b'0'),
            b'\r' => return (*input.get(next + 1)? == b'\n').then_some((value, next + 2)),
            _ => return None,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepts_only_the_canonical_form() {
        for number in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(number.to_string().as_bytes()), Some(number));
        }
        for text in
            ["", "-", "-0", "01", "+1", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"]
        {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }
}
