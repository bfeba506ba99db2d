//! How each kind of setting is read and printed. The reasons for refusing a value are Redis's.

use slotway_protocol::number::parse_i64;

use super::{ClientMemoryLimit, HostAndPort, OutputLimit, SavePoint};
use crate::client::Class;
use crate::keyspace::Events;
use crate::parse;
use crate::server::ShutdownOptions;

type Parsed<T = ()> = Result<T, String>;

pub(super) trait Format<T> {
    /// Whether a value is several words, which arrive joined by spaces.
    const IS_LIST: bool = false;

    fn parse(&self, text: &[u8], value: &mut T) -> Parsed;

    fn print(&self, value: &T) -> Vec<u8>;
}

fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn spaced(words: impl Iterator<Item = String>) -> Vec<u8> {
    words.collect::<Vec<_>>().join(" ").into_bytes()
}

fn utf8(text: &[u8]) -> Parsed<String> {
    String::from_utf8(text.to_vec()).map_err(|_| "argument must be UTF-8 text".to_owned())
}

fn unsigned(text: &[u8]) -> Option<u64> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// A number of bytes, perhaps with a unit: `k` is 1000 and `kb` is 1024.
pub(super) fn byte_count(text: &[u8]) -> Option<usize> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    usize::try_from(unsigned(digits)?.checked_mul(parse::choice(unit, &units)?)?).ok()
}

fn within<T: TryFrom<i128>>(number: i128, least: i64, most: i64) -> Parsed<T> {
    let fitted =
        T::try_from(number).ok().filter(|_| (i128::from(least)..=i128::from(most)).contains(&number));
    fitted.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

pub(super) struct YesNo;

impl Format<bool> for YesNo {
    fn parse(&self, text: &[u8], value: &mut bool) -> Parsed {
        *value =
            parse::choice(text, &[("yes", true), ("no", false)]).ok_or("argument must be 'yes' or 'no'")?;
        Ok(())
    }

    fn print(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

/// The least and the most.
pub(super) struct Integer(pub i64, pub i64);

impl<T: TryFrom<i128> + ToString> Format<T> for Integer {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        let number = parse_i64(text).ok_or("argument couldn't be parsed into an integer")?;
        *value = within(number.into(), self.0, self.1)?;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// At least so many bytes.
pub(super) struct Memory(pub i64);

impl<T: TryFrom<i128> + ToString> Format<T> for Memory {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        *value =
            within(byte_count(text).ok_or("argument must be a memory value")? as i128, self.0, i64::MAX)?;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

pub(super) struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Format<T> for Choice<T> {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        let names = || self.0.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        *value = parse::choice(text, self.0)
            .ok_or_else(|| format!("argument(s) must be one of the following: {}", names()))?;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        self.0.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name).into()
    }
}

/// Defines a format from the bodies of its two methods.
macro_rules! format_of {
    ($(#[$doc:meta])* $name:ident: $type:ty, list: $is_list:literal, |$text:ident, $value:ident| $parse:expr, $print:expr) => {
        $(#[$doc])*
        pub(super) struct $name;

        impl Format<$type> for $name {
            const IS_LIST: bool = $is_list;

            fn parse(&self, $text: &[u8], $value: &mut $type) -> Parsed {
                *$value = $parse;
                Ok(())
            }

            fn print(&self, $value: &$type) -> Vec<u8> {
                $print.into()
            }
        }
    };
}

format_of!(Text: String, list: false, |text, value| utf8(text)?, value.as_str());
format_of!(Binary: Vec<u8>, list: false, |text, value| text.to_vec(), value.as_slice());
format_of!(Addresses: String, list: true, |text, value| utf8(&words(text).join(&b' '))?, value.as_str());
format_of!(FileName: String, list: false, |text, value| file_name(text)?, value.as_str());
format_of!(FileMode: u32, list: false, |text, value| file_mode(text)?, format!("{value:o}"));
format_of!(SavePoints: Vec<SavePoint>, list: true, |text, value| save_points(text)?, print_save_points(value));
format_of!(OutputLimits: [OutputLimit; 3], list: true, |text, value| output_limits(text, *value)?, print_output_limits(value));
format_of!(ClientMemory: ClientMemoryLimit, list: false, |text, value| client_memory(text)?, print_client_memory(*value));
format_of!(Primary: Option<HostAndPort>, list: true, |text, value| primary(text)?, print_primary(value.as_ref()));
format_of!(OnSignal: ShutdownOptions, list: true, |text, value| shutdown_options(text)?, print_shutdown_options(*value));
format_of!(EventClasses: Events, list: false, |text, value| event_classes(text)?, value.letters());

fn event_classes(text: &[u8]) -> Parsed<Events> {
    Events::from_letters(text)
        .ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".to_owned())
}

fn file_name(text: &[u8]) -> Parsed<String> {
    if matches!(text, b"" | b"." | b"..") || text.iter().any(|byte| b"/\\\0".contains(byte)) {
        return Err("argument can't be empty or a path, just a filename".to_owned());
    }
    utf8(text)
}

fn file_mode(text: &[u8]) -> Parsed<u32> {
    let mode = u32::from_str_radix(&utf8(text)?, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| "argument must be an octal number between 0 and 777".to_owned())
}

fn save_points(text: &[u8]) -> Parsed<Vec<SavePoint>> {
    let point = |pair: &[&[u8]]| {
        let seconds = unsigned(pair[0]).filter(|&seconds| seconds > 0)?;
        Some(SavePoint { seconds, changes: unsigned(pair.get(1)?)? })
    };
    words(text)
        .chunks(2)
        .map(point)
        .collect::<Option<_>>()
        .ok_or_else(|| "Invalid save parameters".to_owned())
}

fn print_save_points(points: &[SavePoint]) -> Vec<u8> {
    spaced(points.iter().map(|point| format!("{} {}", point.seconds, point.changes)))
}

/// Changes the classes that `text` names, and leaves the others.
fn output_limits(text: &[u8], mut limits: [OutputLimit; 3]) -> Parsed<[OutputLimit; 3]> {
    for group in words(text).chunks(4) {
        let &[class, hard, soft, seconds] = group else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        let limit = parse::choice(class, Class::NAMES).and_then(|class| limits.get_mut(class as usize));
        let limit = limit.ok_or("Invalid client class specified in buffer limit configuration.")?;
        let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
            (byte_count(hard), byte_count(soft), unsigned(seconds))
        else {
            return Err(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.".to_owned()
            );
        };
        *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
    }
    Ok(limits)
}

fn print_output_limits(limits: &[OutputLimit; 3]) -> Vec<u8> {
    let classes = Class::NAMES.iter().zip(limits);
    spaced(
        classes
            .map(|((name, _), it)| format!("{name} {} {} {}", it.hard_bytes, it.soft_bytes, it.soft_seconds)),
    )
}

fn client_memory(text: &[u8]) -> Parsed<ClientMemoryLimit> {
    let limit = match text.strip_suffix(b"%") {
        Some(digits) => unsigned(digits)
            .filter(|&percent| percent <= 100)
            .map(|it| ClientMemoryLimit::Percent(it as usize)),
        None => byte_count(text).map(ClientMemoryLimit::Bytes),
    };
    limit.ok_or_else(|| "argument must be a memory or percent value".to_owned())
}

fn print_client_memory(limit: ClientMemoryLimit) -> String {
    match limit {
        ClientMemoryLimit::Unlimited => "0".to_owned(),
        ClientMemoryLimit::Bytes(bytes) => bytes.to_string(),
        ClientMemoryLimit::Percent(percent) => format!("{percent}%"),
    }
}

fn primary(text: &[u8]) -> Parsed<Option<HostAndPort>> {
    match words(text)[..] {
        [] => Ok(None),
        [no, one] if parse::is(no, "no") && parse::is(one, "one") => Ok(None),
        [host, port] => Ok(Some(HostAndPort::parse(host, port).ok_or("Invalid master port")?)),
        _ => Err("argument must be a host and a port".to_owned()),
    }
}

fn print_primary(primary: Option<&HostAndPort>) -> String {
    primary.map_or_else(String::new, |primary| format!("{} {}", primary.host, primary.port))
}

impl HostAndPort {
    /// `None` if the port is not one.
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Self> {
        Some(Self {
            host: String::from_utf8_lossy(host).into_owned(),
            port: parse_i64(port)?.try_into().ok()?,
        })
    }
}

fn shutdown_options(text: &[u8]) -> Parsed<ShutdownOptions> {
    let mut options = ShutdownOptions::default();
    let added = words(text)
        .into_iter()
        .filter(|word| !parse::is(word, "default"))
        .try_for_each(|word| options.add(word));
    added.ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
    Ok(options)
}

fn print_shutdown_options(options: ShutdownOptions) -> Vec<u8> {
    let ShutdownOptions { save, now, force } = options;
    let is_default = options == ShutdownOptions::default();
    let words = [
        ("default", is_default),
        ("save", save == Some(true)),
        ("nosave", save == Some(false)),
        ("now", now),
        ("force", force),
    ];
    spaced(words.into_iter().filter(|(_, is_set)| *is_set).map(|(word, _)| word.to_owned()))
}
