//! Cuts Lua 5.1 into tokens.

use std::borrow::Cow;
use std::ops::Range;

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local", "nil",
    "not", "or", "repeat", "return", "then", "true", "until", "while",
];
/// Longest first.
const SYMBOLS: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", "+", "-", "*", "/", "%", "^", "#", "<", ">", "=", "(", ")", "{",
    "}", "[", "]", ";", ":", ",", ".",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    /// A keyword or a symbol.
    Fixed(&'static str),
    Name(&'a [u8]),
    /// A string's value, or a number's digits.
    Text(Cow<'a, [u8]>),
    End,
}

/// Where the code begins, after any `#!` line.
pub fn start_of_code(source: &[u8]) -> usize {
    if source.starts_with(b"#!") {
        memchr::memchr(b'\n', source).map_or(source.len(), |at| at + 1)
    } else {
        0
    }
}

/// The tokens with their places. The last is [`Token::End`].
pub fn tokens(source: &[u8]) -> Option<Vec<(Token<'_>, Range<usize>)>> {
    let (mut tokens, mut at) = (Vec::new(), start_of_code(source));
    loop {
        let rest = &source[at..];
        let run = |holds: fn(u8) -> bool| rest.iter().take_while(|&&byte| holds(byte)).count();
        let (token, length) = match rest {
            [] => break,
            [b' ' | b'\t'..=b'\r', ..] => (None, 1),
            [b'-', b'-', comment @ ..] if opens_long_text(comment).is_some() => {
                (None, 2 + long_text(comment)?.1)
            }
            [b'-', b'-', ..] => (None, run(|byte| !matches!(byte, b'\r' | b'\n'))),
            _ if opens_long_text(rest).is_some() => {
                long_text(rest).map(|(text, length)| (Some(Token::Text(text.into())), length))?
            }
            [b'"' | b'\'', ..] => {
                quoted(rest).map(|(text, length)| (Some(Token::Text(text.into())), length))?
            }
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                let length = number_length(rest);
                (Some(Token::Text(rest[..length].into())), length)
            }
            [first, ..] if is_in_name(*first) => {
                let name = &rest[..run(is_in_name)];
                let keyword = KEYWORDS.iter().find(|keyword| keyword.as_bytes() == name);
                (Some(keyword.map_or(Token::Name(name), |keyword| Token::Fixed(keyword))), name.len())
            }
            _ => SYMBOLS
                .iter()
                .find(|it| rest.starts_with(it.as_bytes()))
                .map(|it| (Some(Token::Fixed(it)), it.len()))?,
        };
        tokens.extend(token.map(|token| (token, at..at + length)));
        at += length;
    }
    tokens.push((Token::End, at..at));
    Some(tokens)
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn number_length(text: &[u8]) -> usize {
    let mut length = text.iter().take_while(|&&byte| byte.is_ascii_digit() || byte == b'.').count();
    if let [b'e' | b'E', b'+' | b'-', ..] = text[length..] {
        length += 2;
    }
    length + text[length..].iter().take_while(|&&byte| is_in_name(byte)).count()
}

/// The number of equals signs, if `text` begins like `[==[`.
fn opens_long_text(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    (text.get(level + 1) == Some(&b'[')).then_some(level)
}

/// The value of the long string that `text` begins with, and its length.
fn long_text(text: &[u8]) -> Option<(&[u8], usize)> {
    let level = opens_long_text(text)?;
    let (inside, end) = (&text[level + 2..], [b"]", &text[1..=level], b"]"].concat());
    let value = &inside[..memchr::memmem::find(inside, &end)?];
    // Lua drops a first line break. A name or an option has no other, so those need not be converted.
    let first_break = [&b"\r\n"[..], b"\n\r", b"\n", b"\r"].into_iter().find_map(|it| value.strip_prefix(it));
    Some((first_break.unwrap_or(value), value.len() + 2 * end.len()))
}

/// The value of the quoted string that `text` begins with, and its length.
fn quoted(text: &[u8]) -> Option<(Vec<u8>, usize)> {
    let (mut value, mut at) = (Vec::new(), 1);
    while *text.get(at)? != text[0] {
        let (byte, length) = match &text[at..] {
            [b'\\', digits @ ..] if digits.first()?.is_ascii_digit() => {
                let digits = digits.iter().take(3).take_while(|digit| digit.is_ascii_digit());
                let number = digits.clone().fold(0, |number, digit| number * 10 + u32::from(digit - b'0'));
                (u8::try_from(number).ok()?, 1 + digits.count())
            }
            [b'\\', escaped, ..] => (
                b"abtnvfr"
                    .iter()
                    .position(|it| it == escaped)
                    .map_or(*escaped, |position| 7 + position as u8),
                2,
            ),
            rest => (rest[0], 1),
        };
        value.push(byte);
        at += length;
    }
    Some((value, at + 1))
}
