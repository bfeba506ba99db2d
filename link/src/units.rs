//! Durations and sizes as people write them in flags and configuration files.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const TIME_UNITS: &[(&str, u64)] = &[("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
const SIZE_UNITS: &[(&str, u64)] = &[("gb", 1 << 30), ("mb", 1 << 20), ("kb", 1 << 10), ("b", 1)];

/// A length of time in whole milliseconds, written `500ms`, `1.5s`, `2m` or `1h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "String")]
pub struct Duration(pub std::time::Duration);

/// A number of bytes, written `4096`, `16kb`, `64mb` or `1gb`. The units are powers of 1024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "String")]
pub struct Size(pub usize);

/// Text that is not a quantity of the expected kind.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct InvalidQuantity {
    text: String,
    expected: &'static str,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a number with its unit, such as \"500ms\" or \"64mb\"")]
enum Written {
    Text(String),
    Number(u64),
}

impl Duration {
    /// So many milliseconds.
    pub const fn from_millis(milliseconds: u64) -> Self {
        Self(std::time::Duration::from_millis(milliseconds))
    }

    /// So many seconds.
    pub const fn from_secs(seconds: u64) -> Self {
        Self(std::time::Duration::from_secs(seconds))
    }
}

/// The quantity in its smallest unit. Forty bits of milliseconds or 48 of bytes are plenty, and keep later
/// arithmetic from overflowing.
fn parse(text: &str, units: &[(&str, u64)], bits: u32) -> Option<u64> {
    let (number, unit) = text.trim().split_at(text.trim().find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()))?;
    let scaled = number.parse::<f64>().ok()? * *scale as f64;
    let rounded = scaled.round() as u64;
    (rounded < 1 << bits && (rounded > 0 || scaled == 0.0)).then_some(rounded)
}

fn write(out: &mut fmt::Formatter<'_>, amount: u64, units: &[(&str, u64)]) -> fmt::Result {
    let exact = units.iter().find(|(_, scale)| amount >= *scale && amount.is_multiple_of(*scale));
    let (name, scale) = exact.unwrap_or(&units[units.len() - 1]);
    write!(out, "{}{name}", amount / scale)
}

impl FromStr for Duration {
    type Err = InvalidQuantity;

    fn from_str(text: &str) -> Result<Self, InvalidQuantity> {
        let milliseconds = if text == "0" { Some(0) } else { parse(text, TIME_UNITS, 40) };
        let expected = "a duration such as 500ms, 5s, 2m or 1h";
        milliseconds.map(Self::from_millis).ok_or_else(|| InvalidQuantity { text: text.into(), expected })
    }
}

impl FromStr for Size {
    type Err = InvalidQuantity;

    fn from_str(text: &str) -> Result<Self, InvalidQuantity> {
        let bytes = parse(text, SIZE_UNITS, 48).or_else(|| parse(&format!("{text}b"), &SIZE_UNITS[3..], 48));
        let expected = "a size such as 4096, 16kb, 64mb or 1gb";
        let bytes = bytes.and_then(|bytes| usize::try_from(bytes).ok());
        bytes.map(Self).ok_or_else(|| InvalidQuantity { text: text.into(), expected })
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write(out, self.0.as_millis() as u64, TIME_UNITS)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write(out, self.0 as u64, SIZE_UNITS)
    }
}

macro_rules! serde_as_text {
    ($($quantity:ty),*) => {$(
        impl TryFrom<Written> for $quantity {
            type Error = InvalidQuantity;

            fn try_from(written: Written) -> Result<Self, InvalidQuantity> {
                match written {
                    Written::Text(text) => text.parse(),
                    Written::Number(number) => number.to_string().parse(),
                }
            }
        }

        impl From<$quantity> for String {
            fn from(quantity: $quantity) -> Self {
                quantity.to_string()
            }
        }
    )*};
}

serde_as_text!(Duration, Size);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit() {
        for (text, printed) in [("500ms", "500ms"), ("1.5s", "1500ms"), ("120 S", "2m"), ("0", "0ms")] {
            assert_eq!(text.parse::<Duration>().unwrap().to_string(), printed);
        }
        for text in ["5", "", "s", "-1s", "1e3s", "0.1ms", "99999999999999999999h", "5mb"] {
            assert!(text.parse::<Duration>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_powers_of_1024() {
        assert_eq!("64MB".parse(), Ok(Size(64 << 20)));
        assert_eq!(serde_json::from_str::<Size>("4096").unwrap().to_string(), "4kb");
        for text in ["64m", "", "-1", "5s"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
