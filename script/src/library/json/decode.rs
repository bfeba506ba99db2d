//! `cjson.decode`. Unless told otherwise it also takes what C's `strtod` does: hexadecimal, `inf` and `nan`.

use super::{NULL, Setting};
use crate::convert::until_zero;
use crate::vm::{Failure, Returns, Stack};

pub(super) fn decode(stack: Stack) -> Returns {
    Failure::unless(stack.top() == 1, 1, "expected 1 argument")?;
    let text = stack.bytes_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Failure::new("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        stack,
        text: until_zero(text),
        offset: 0,
        token_offset: 0,
        unescaped: Vec::new(),
        max_depth: Setting::DecodeMaxDepth.get(stack),
        is_lenient: Setting::DecodeInvalidNumbers.get(stack) == 1,
    };
    let first = decoder.token();
    decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", other)),
    }
}

/// Reading one of the first four pushes its value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    String,
    Number,
    Boolean,
    Null,
    Punctuation(u8),
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::Punctuation(b'{') => "T_OBJ_BEGIN",
            Self::Punctuation(b'}') => "T_OBJ_END",
            Self::Punctuation(b'[') => "T_ARR_BEGIN",
            Self::Punctuation(b']') => "T_ARR_END",
            Self::Punctuation(b':') => "T_COLON",
            Self::Punctuation(_) => "T_COMMA",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

struct Decoder<'a> {
    stack: Stack<'a>,
    text: &'a [u8],
    offset: usize,
    /// Where the last token starts, or where it went wrong.
    token_offset: usize,
    unescaped: Vec<u8>,
    max_depth: usize,
    is_lenient: bool,
}

impl Decoder<'_> {
    fn unexpected(&self, expected: &str, found: Token) -> Failure {
        let (found, position) = (found.name(), self.token_offset + 1);
        Failure::new(format!("Expected {expected} but found {found} at character {position}"))
    }

    /// Leaves on the stack the value that starts with `token`.
    fn value(&mut self, token: Token, depth: usize) -> Result<(), Failure> {
        let (is_object, closer, expected) = match token {
            Token::String | Token::Number | Token::Boolean | Token::Null => return Ok(()),
            Token::Punctuation(b'{') => (true, b'}', "comma or object end"),
            Token::Punctuation(b'[') => (false, b']', "comma or array end"),
            other => return Err(self.unexpected("value", other)),
        };
        let depth = depth + 1;
        if depth > self.max_depth || !self.stack.reserve(4) {
            let offset = self.offset;
            return Err(Failure::new(format!(
                "Found too many nested data structures ({depth}) at character {offset}"
            )));
        }
        self.stack.push_table(0, 0);
        let mut token = self.token();
        if token == Token::Punctuation(closer) {
            return Ok(());
        }
        for position in 1.. {
            if is_object {
                self.member(token, depth)?;
            } else {
                self.value(token, depth)?;
                self.stack.set_element(-2, position);
            }
            match self.token() {
                Token::Punctuation(b',') => token = self.token(),
                Token::Punctuation(byte) if byte == closer => break,
                other => return Err(self.unexpected(expected, other)),
            }
        }
        Ok(())
    }

    fn member(&mut self, key: Token, depth: usize) -> Result<(), Failure> {
        if key != Token::String {
            return Err(self.unexpected("object key string", key));
        }
        match self.token() {
            Token::Punctuation(b':') => {}
            other => return Err(self.unexpected("colon", other)),
        }
        let token = self.token();
        self.value(token, depth)?;
        self.stack.set(-3);
        Ok(())
    }

    fn token(&mut self) -> Token {
        while matches!(self.text.get(self.offset), Some(b' ' | b'\t' | b'\n' | b'\r')) {
            self.offset += 1;
        }
        self.token_offset = self.offset;
        let (stack, rest) = (self.stack, &self.text[self.offset..]);
        let (token, length) = match rest {
            [] => (Token::End, 0),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(*byte), 1),
            [b'"', ..] => return self.string(),
            [b'-' | b'0'..=b'9', ..] => return self.number(),
            [b't', b'r', b'u', b'e', ..] | [b'f', b'a', b'l', b's', b'e', ..] => {
                stack.push_boolean(rest[0] == b't');
                (Token::Boolean, if rest[0] == b't' { 4 } else { 5 })
            }
            [b'n', b'u', b'l', b'l', ..] => {
                stack.push_marker(NULL);
                (Token::Null, 4)
            }
            _ if self.is_lenient && is_beyond_json(rest) => return self.number(),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.offset += length;
        token
    }

    fn number(&mut self) -> Token {
        let rest = &self.text[self.offset..];
        let Some((number, length)) = read_number(rest).filter(|_| self.is_lenient || !is_beyond_json(rest))
        else {
            return Token::Invalid("invalid number");
        };
        self.stack.push_number(number);
        self.offset += length;
        Token::Number
    }

    fn string(&mut self) -> Token {
        self.offset += 1;
        self.unescaped.clear();
        let problem = loop {
            let rest = &self.text[self.offset..];
            let Some(length) = memchr::memchr2(b'"', b'\\', rest) else {
                self.offset = self.text.len();
                break "unexpected end of string";
            };
            self.unescaped.extend_from_slice(&rest[..length]);
            self.offset += length;
            let (character, escape_bytes) = match rest[length..] {
                [b'"', ..] => {
                    self.offset += 1;
                    self.stack.push_bytes(&self.unescaped);
                    return Token::String;
                }
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => (byte.into(), 2),
                [_, b'b', ..] => ('\x08', 2),
                [_, b't', ..] => ('\t', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'f', ..] => ('\x0C', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b'u', ..] => match read_unicode_escape(&rest[length..]) {
                    Some(character) => (character, 6 * character.len_utf16()),
                    None => break "invalid unicode escape code",
                },
                _ => break "invalid escape code",
            };
            self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.offset += escape_bytes;
        };
        self.token_offset = self.offset;
        Token::Invalid(problem)
    }
}

/// Reads `\uXXXX`, or two of them for a surrogate pair.
fn read_unicode_escape(text: &[u8]) -> Option<char> {
    let units = text.as_chunks::<6>().0.iter().map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    char::decode_utf16(units).next()?.ok()
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether `text` starts like a number that C allows and JSON does not.
fn is_beyond_json(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

/// The longest number that `text` starts with, and its length.
fn read_number(text: &[u8]) -> Option<(f64, usize)> {
    let skip_sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let start = skip_sign(0);
    let is_hexadecimal = matches!(text[start..], [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit());
    let skip_digits = |at: usize, radix| {
        at + text[at..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let (radix, exponent_letter) = if is_hexadecimal { (16, "p") } else { (10, "e") };
    let mut end = skip_digits(start + 2 * usize::from(is_hexadecimal), radix);
    if text.get(end) == Some(&b'.') {
        end = skip_digits(end + 1, radix);
    }
    if starts_with_word(&text[end..], exponent_letter)
        && text.get(skip_sign(end + 1)).is_some_and(u8::is_ascii_digit)
    {
        end = skip_digits(skip_sign(end + 1), 10);
    }
    if end == start {
        end += ["infinity", "inf", "nan"].iter().find(|word| starts_with_word(&text[start..], word))?.len();
    }
    let number = match is_hexadecimal {
        true => slotway_compute::double::parse(&text[..end])?,
        false => str::from_utf8(&text[..end]).ok()?.parse().ok()?,
    };
    Some((number, end))
}
