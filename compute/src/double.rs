//! Doubles, as Redis reads and prints them.

use std::ops::Deref;

/// A double as Redis accepts one: infinities and hexadecimal too, but not NaN, spaces, or a number that
/// overflows or vanishes.
pub fn parse(arg: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(arg).ok()?;
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let hexadecimal = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"));
    let (number, mantissa) = match hexadecimal {
        Some(digits) => {
            let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
            (hexadecimal_double(digits).map(|number| sign * number), digits.split(['p', 'P']).next())
        }
        None => (text.parse::<f64>().ok(), unsigned.split(['e', 'E']).next()),
    };
    let number = number.filter(|number| !number.is_nan())?;
    let overflowed = number.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let vanished = number == 0.0 && mantissa.is_some_and(|digits| digits.contains(|c| c != '0' && c != '.'));
    Some(number).filter(|_| !overflowed && !vanished)
}

fn hexadecimal_double(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut digits = whole.chars().chain(fraction.chars());
    let number =
        digits.try_fold(0.0, |number, digit| Some(number * 16.0 + f64::from(digit.to_digit(16)?)))?;
    Some(number * (exponent.parse::<i32>().ok()? as f64 - 4.0 * fraction.len() as f64).exp2())
}

/// A weight of SORT, which may also be empty, begin with spaces, or end at a zero byte.
pub fn parse_weight(text: &[u8]) -> Option<f64> {
    match text.split(|&byte| byte == 0).next().unwrap_or_default() {
        b"" => Some(0.0),
        text => parse(text.trim_ascii_start()),
    }
}

/// A double as Redis printed it before 7.2, with C's `%.17g`.
pub fn with_17_digits(number: f64) -> String {
    let scientific = format!("{number:.16e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific.to_lowercase() };
    let exponent: i32 = exponent.parse().expect("an exponent is a number");
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match exponent {
        -4..17 => trimmed(&format!("{number:.*}", (16 - exponent) as usize)),
        _ => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}

/// A double as Redis 7.2 prints it: the shortest digits that read back the same, `inf` and `-inf`.
pub struct DoubleText {
    bytes: [u8; 40],
    length: usize,
}

impl DoubleText {
    pub fn new(number: f64) -> Self {
        let mut text = Self { bytes: [0; 40], length: 0 };
        if number.is_nan() {
            text.append(b"nan");
            return text;
        }
        if number.is_sign_negative() {
            text.append(b"-");
        }
        let magnitude = number.abs();
        if magnitude.is_infinite() {
            text.append(b"inf");
        } else if magnitude <= (i64::MAX / 2) as f64 && magnitude as u64 as f64 == magnitude {
            text.append(itoa::Buffer::new().format(magnitude as u64).as_bytes());
        } else {
            text.append_decimal(magnitude);
        }
        text
    }

    fn append(&mut self, bytes: &[u8]) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    fn append_decimal(&mut self, magnitude: f64) {
        const ZEROS: [u8; 8] = [b'0'; 8];
        let (digits, count, last_power) = shortest_digits(magnitude);
        let digits = &digits[..count];
        let whole_digits = count as i32 + last_power;
        let first_power = whole_digits - 1;
        if (0..8).contains(&last_power) {
            self.append(digits);
            self.append(&ZEROS[..last_power as usize]);
        } else if last_power < 0 && (last_power > -7 || first_power.abs() < 4) {
            let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
            self.append(if whole.is_empty() { b"0" } else { whole });
            self.append(b".");
            self.append(&ZEROS[..(-whole_digits).max(0) as usize]);
            self.append(fraction);
        } else {
            self.append(&digits[..1]);
            if count > 1 {
                self.append(b".");
                self.append(&digits[1..]);
            }
            self.append(if first_power < 0 { b"e-" } else { b"e+" });
            self.append(itoa::Buffer::new().format(first_power.abs()).as_bytes());
        }
    }
}

/// The significant digits of a positive number, how many they are, and the power of ten of the last.
fn shortest_digits(magnitude: f64) -> ([u8; 24], usize, i32) {
    let mut buffer = ryu::Buffer::new();
    let printed = buffer.format_finite(magnitude);
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut last_power =
        exponent.parse::<i32>().expect("ryu prints a decimal exponent") - fraction.len() as i32;
    let (mut digits, mut count) = ([0; 24], 0);
    for digit in whole.bytes().chain(fraction.bytes()).skip_while(|&digit| digit == b'0') {
        digits[count] = digit;
        count += 1;
    }
    while digits[count - 1] == b'0' {
        count -= 1;
        last_power += 1;
    }
    (digits, count, last_power)
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_switch_to_exponents_where_redis_does() {
        let cases = [
            (0.0, "0"),
            (-0.0, "-0"),
            (3.0, "3"),
            (0.1, "0.1"),
            (-1234.5, "-1234.5"),
            (0.000001, "0.000001"),
            (0.0000001, "1e-7"),
            (0.00012345, "1.2345e-4"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (1.2345678901234567e19, "12345678901234567000"),
            (1.5e300, "1.5e+300"),
            (f64::NEG_INFINITY, "-inf"),
        ];
        for (number, text) in cases {
            assert_eq!(&*DoubleText::new(number), text.as_bytes(), "{text}");
        }
    }

    #[test]
    fn seventeen_digits_are_those_of_printf() {
        let cases = [
            (0.1, "0.10000000000000001"),
            (-0.0, "-0"),
            (100.0, "100"),
            (1e17, "1e+17"),
            (1.5e-5, "1.5e-05"),
        ];
        for (number, text) in
            cases.into_iter().chain([(f64::NEG_INFINITY, "-inf"), (1e16, "10000000000000000")])
        {
            assert_eq!(with_17_digits(number), text);
        }
    }
}
