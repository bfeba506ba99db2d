//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Redis does it in x86's 80-bit floats and prints 17 decimals, which is why 0.1 and 0.2 make 0.3 there.
//! The same format in software gives the same digits on every processor.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// Redis reads no longer number.
const TEXT_MAX_BYTES: usize = 5119;

const DECIMALS: usize = 17;
const DECIMAL_SCALE: u128 = 10_u128.pow(DECIMALS as u32);

/// A number with a 64-bit significand. It is never NaN.
#[derive(Clone, Copy)]
pub struct ExtendedFloat(X87DoubleExtended);

impl ExtendedFloat {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads decimal, hexadecimal or an infinity, but no number that overflows or vanishes.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= TEXT_MAX_BYTES)?;
        let parsed = match text.parse::<f64>() {
            Ok(number) if !text.contains(|character: char| character.is_ascii_digit()) => {
                let infinity = X87DoubleExtended::INFINITY;
                return number.is_infinite().then(|| Self(if number < 0.0 { -infinity } else { infinity }));
            }
            Ok(_) => X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven),
            Err(_) => {
                crate::parse::double(text.as_bytes()).ok()?;
                let exponent = if text.contains(['p', 'P']) { "" } else { "p0" };
                X87DoubleExtended::from_str_r(&format!("{text}{exponent}"), Round::NearestTiesToEven)
            }
        };
        let parsed = parsed.ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum in plain decimal notation, unless it is not finite.
    pub fn sum_text(self, other: Self) -> Option<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return None;
        }
        let bits = sum.to_bits();
        let (significand, exponent) = (bits as u64, (bits >> 64 & 0x7FFF) as i32 - 16_383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(shift) => whole_text(significand, shift),
            Err(_) => fractional_text(significand, exponent.unsigned_abs()),
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// Prints `significand << shift`, which may have thousands of digits.
fn whole_text(significand: u64, mut shift: u32) -> String {
    // Limbs of `DECIMALS` digits, least significant first.
    let mut limbs = vec![u128::from(significand) % DECIMAL_SCALE, u128::from(significand) / DECIMAL_SCALE];
    while shift > 0 {
        let (step, mut carry) = (shift.min(48), 0);
        for limb in &mut limbs {
            let product = (*limb << step) + carry;
            (*limb, carry) = (product % DECIMAL_SCALE, product / DECIMAL_SCALE);
        }
        limbs.extend((carry > 0).then_some(carry));
        shift -= step;
    }
    let mut text = limbs.pop().expect("there are at least two limbs").to_string();
    for limb in limbs.iter().rev() {
        write!(text, "{limb:0DECIMALS$}").expect("writing to a string cannot fail");
    }
    text
}

/// Prints `significand >> shift` rounded half to even, without trailing zeros.
fn fractional_text(significand: u64, shift: u32) -> String {
    let (scaled, shift) = (u128::from(significand) * DECIMAL_SCALE, shift.min(127));
    let is_odd = scaled >> shift & 1;
    let rounded = (scaled + (1 << (shift - 1)) - 1 + is_odd) >> shift;
    without_trailing_zeros(format!("{}.{:0DECIMALS$}", rounded / DECIMAL_SCALE, rounded % DECIMAL_SCALE))
}

/// Shortens a number that has a decimal point.
pub fn without_trailing_zeros(mut text: String) -> String {
    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        ExtendedFloat::parse(left.as_bytes())?.sum_text(ExtendedFloat::parse(right.as_bytes())?)
    }

    #[test]
    fn sums_have_the_digits_that_redis_prints() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-10.5", "0"),
            ("0", "-1e-30", "0"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("0x10", "-0x1.8p1", "13"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ];
        for (left, right, expected) in cases {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
    }

    #[test]
    fn what_is_no_finite_number_has_no_sum() {
        for text in
            ["", " 1", "1 ", "nan", "1e5000", "1e-5000", "1e", ".", "0x", "inf", "1e99999999999999999999"]
        {
            assert_eq!(sum(text, "1"), None, "{text:?}");
        }
    }
}
