//! Splits a typed line into words, with the quoting of inline commands and of redis.conf.

use crate::ProtocolError;

/// The words of `line`. Double quotes take `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; single quotes take
/// only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, ProtocolError> {
    let (mut words, mut word, mut rest) = (Vec::new(), Vec::new(), line);
    while let Some(after) = next_word(rest, &mut word)? {
        words.push(std::mem::take(&mut word));
        rest = after;
    }
    Ok(words)
}

/// Puts the first word of `line` in `word` and returns what follows it, or `None` if there is no word.
pub(crate) fn next_word<'a>(line: &'a [u8], word: &mut Vec<u8>) -> Result<Option<&'a [u8]>, ProtocolError> {
    word.clear();
    let Some(start) = line.iter().position(|&byte| !is_space(byte)) else { return Ok(None) };
    let mut rest = &line[start..];
    loop {
        match rest {
            [] | [b' ' | b'\n' | b'\r' | b'\t', ..] => return Ok(Some(rest)),
            [quote @ (b'"' | b'\''), quoted @ ..] => return read_quoted(quoted, *quote, word).map(Some),
            [byte, after @ ..] => {
                word.push(*byte);
                rest = after;
            }
        }
    }
}

fn read_quoted<'a>(mut rest: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    loop {
        let (byte, after) = match rest {
            [] => return Err(ProtocolError::UnbalancedQuotes),
            [b'\\', b'x', high, low, after @ ..]
                if quote == b'"'
                    && let (Some(high), Some(low)) = (hex_digit(*high), hex_digit(*low)) =>
            {
                (high << 4 | low, after)
            }
            [b'\\', escaped, after @ ..] if quote == b'"' => (unescape(*escaped), after),
            [b'\\', b'\'', after @ ..] => (b'\'', after),
            // A closing quote ends the word, so only a space may follow it.
            [closing, after @ ..] if *closing == quote => {
                let ends_word = after.first().is_none_or(|&next| is_space(next));
                return if ends_word { Ok(after) } else { Err(ProtocolError::UnbalancedQuotes) };
            }
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(escaped: u8) -> u8 {
    match escaped {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

fn hex_digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|digit| digit as u8)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unquotes_words() {
        let words = split(br#"  set "a\x41\n\"\xZ" 'it\'s \n' "" pre"fix"  "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"aA\n\"xZ", b"it's \\n", b"", b"prefix"]);
    }

    #[test]
    fn refuses_open_or_crowded_quotes() {
        for line in ["get \"a", "get 'a", "get \"a\"b", "get \"a\\"] {
            assert_eq!(split(line.as_bytes()), Err(ProtocolError::UnbalancedQuotes), "{line}");
        }
    }
}
