//! The form of a log line, the same in every server.

use std::fmt::{self, Write};

use serde::Deserialize;
use tracing::Subscriber;
use tracing_subscriber::Layer;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::{MakeWriter, format};
use tracing_subscriber::registry::LookupSpan;

/// How a log is written. Either way an event is one line, whatever text it carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// The time, the level, the message and `name=value` pairs.
    #[default]
    Text,
    /// An object with `timestamp`, `level`, `message` and the event's own fields.
    Json,
}

impl Format {
    /// Writes every event to `writer`.
    pub fn layer<S, W>(self, writer: W, is_coloured: bool) -> Box<dyn Layer<S> + Send + Sync>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
        W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
    {
        let layer = tracing_subscriber::fmt::layer()
            .with_target(false)
            .log_internal_errors(false)
            .with_writer(writer);
        match self {
            Self::Json => layer.with_ansi(false).json().flatten_event(true).boxed(),
            Self::Text => {
                let fields = format::debug_fn(|out, field, value| match field.name() {
                    "message" => write!(Escaping(out), "{value:?}"),
                    name => write!(Escaping(out), "{name}={value:?}"),
                });
                layer.with_ansi(is_coloured).fmt_fields(fields.delimited(" ")).boxed()
            }
        }
    }
}

/// Keeps text from starting a new line, driving a terminal or turning the line's direction around.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            '\0'..' ' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                write!(self.0, "{}", character.escape_default())
            }
            _ => self.0.write_char(character),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, pipe};
    use std::sync::Mutex;

    use tracing_subscriber::layer::SubscriberExt;

    use super::*;

    const NAME: &str = "é\r\n ERROR \u{1b}[2J\u{202e}\"";

    fn logged(format: Format) -> String {
        let (mut reader, writer) = pipe().unwrap();
        let subscriber = tracing_subscriber::registry().with(format.layer(Mutex::new(writer), false));
        tracing::subscriber::with_default(subscriber, || tracing::warn!(key = %NAME, count = 2, "no {NAME}"));
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert_eq!(text.lines().count(), 1, "{text}");
        text
    }

    #[test]
    fn text_escapes_what_would_not_stay_text() {
        let escaped = r#"é\r\n ERROR \u{1b}[2J\u{202e}""#;
        let line = logged(Format::Text);
        assert!(line.ends_with(&format!(" WARN no {escaped} key={escaped} count=2\n")), "{line}");
    }

    #[test]
    fn json_keeps_the_text_and_the_types() {
        let line: serde_json::Value = serde_json::from_str(&logged(Format::Json)).unwrap();
        assert_eq!((&line["level"], &line["key"], &line["count"]), (&"WARN".into(), &NAME.into(), &2.into()));
        assert_eq!(line["message"], format!("no {NAME}"));
    }
}
