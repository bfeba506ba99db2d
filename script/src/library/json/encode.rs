//! `cjson.encode`.

use std::io::Write;

use super::Setting;
use crate::library::measure_array;
use crate::vm::{Failure, Kind, Returns, Stack};

pub(super) fn encode(stack: Stack) -> Returns {
    Failure::unless(stack.top() == 1, 1, "expected 1 argument")?;
    let mut encoder = Encoder {
        stack,
        output: Vec::with_capacity(256),
        max_depth: Setting::EncodeMaxDepth.get(stack),
        precision: Setting::Precision.get(stack),
    };
    encoder.value(0)?;
    stack.push_bytes(encoder.output);
    Ok(1)
}

struct Encoder<'a> {
    stack: Stack<'a>,
    output: Vec<u8>,
    max_depth: usize,
    precision: usize,
}

fn refusal(kind: Kind, reason: &str) -> Failure {
    Failure::new(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder<'_> {
    /// Pops a value and writes it.
    fn value(&mut self, depth: usize) -> Result<(), Failure> {
        let stack = self.stack;
        match stack.kind(-1) {
            Kind::String => self.string(stack.as_bytes(-1).unwrap_or_default()),
            Kind::Number => self.number(stack.number(-1))?,
            Kind::Boolean => {
                self.output.extend_from_slice(if stack.is_true(-1) { b"true" } else { b"false" })
            }
            Kind::Nil | Kind::Marker => self.output.extend_from_slice(b"null"),
            Kind::Table => self.table(depth + 1)?,
            other => return Err(refusal(other, "type not supported")),
        }
        stack.pop(1);
        Failure::unless_room_for(&self.output, stack)
    }

    fn table(&mut self, depth: usize) -> Result<(), Failure> {
        if depth > self.max_depth || !self.stack.reserve(4) {
            return Err(Failure::new(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        match measure_array(self.stack) {
            Some((length, count)) if length > 0 && self.is_dense(length, count)? => self.array(length, depth),
            _ => self.object(depth),
        }
    }

    fn is_dense(&self, length: usize, count: usize) -> Result<bool, Failure> {
        let get = |setting: Setting| setting.get(self.stack);
        let is_sparse = length > count
            && get(Setting::SparseRatio) > 0
            && length > count * get(Setting::SparseRatio)
            && length > get(Setting::SparseSafe);
        if is_sparse && get(Setting::SparseConvert) == 0 {
            return Err(refusal(Kind::Table, "excessively sparse array"));
        }
        Ok(!is_sparse)
    }

    fn array(&mut self, length: usize, depth: usize) -> Result<(), Failure> {
        for position in 1..=length {
            self.output.push(if position == 1 { b'[' } else { b',' });
            self.stack.push_element(-1, position);
            self.value(depth)?;
        }
        self.output.push(b']');
        Ok(())
    }

    fn object(&mut self, depth: usize) -> Result<(), Failure> {
        let stack = self.stack;
        self.output.push(b'{');
        stack.push_nil();
        while stack.next(-2) {
            match stack.kind(-2) {
                Kind::String => self.string(stack.as_bytes(-2).unwrap_or_default()),
                Kind::Number => {
                    self.output.push(b'"');
                    self.number(stack.number(-2))?;
                    self.output.push(b'"');
                }
                other => return Err(refusal(other, "table key must be a number or string")),
            }
            self.output.push(b':');
            self.value(depth)?;
            self.output.push(b',');
        }
        self.output.pop_if(|last| *last == b',');
        self.output.push(b'}');
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) {
        let output = &mut self.output;
        output.push(b'"');
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => output.extend([b'\\', byte]),
                8 | 9 | 10 | 12 | 13 => output.extend([b'\\', b"btn-fr"[usize::from(byte - 8)]]),
                ..b' ' | 0x7F => write!(output, "\\u{byte:04x}").expect("writing to memory cannot fail"),
                _ => output.push(byte),
            }
        }
        output.push(b'"');
    }

    fn number(&mut self, number: f64) -> Result<(), Failure> {
        if number.is_finite() {
            write_general(number, self.precision, &mut self.output);
            return Ok(());
        }
        let text = match Setting::EncodeInvalidNumbers.get(self.stack) {
            0 => return Err(refusal(Kind::Number, "must not be NaN or Inf")),
            1 if number.is_nan() => "nan",
            1 if number < 0.0 => "-inf",
            1 => "inf",
            _ => "null",
        };
        self.output.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

/// Writes a finite number as C's `%g` does with so many significant `digits`.
fn write_general(number: f64, digits: usize, output: &mut Vec<u8>) {
    let integer = number as i64;
    if (integer as f64).to_bits() == number.to_bits() && integer.unsigned_abs() < 10_u64.pow(digits as u32) {
        return output.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    fn trim(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("the exponent is an integer");
    let text = if (-4..digits as i32).contains(&exponent) {
        trim(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)).to_owned()
    } else {
        format!("{}e{exponent:+03}", trim(mantissa))
    };
    output.extend_from_slice(text.as_bytes());
}
