//! Text that must not be shown.

use std::fmt;
use std::path::Path;

use serde::de::{self, Deserialize, Deserializer};

use crate::text;

/// A password, a token or the like. It has no `Display` and no `Serialize`, and its `Debug` shows nothing.
///
/// A setting of this type can also be given as a file, under its name followed by `_file`.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    /// The name under which a deserializer sees this type.
    pub const TYPE_NAME: &str = "Secret";

    /// The text itself, for sending or comparing.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The secret that is a file's one line. The line's ending is not part of it.
    pub fn read(path: &Path) -> Result<Self, String> {
        let count = |lines: Vec<Self>| format!("{} has {} lines instead of one", path.display(), lines.len());
        <[Self; 1]>::try_from(Self::read_lines(path)?).map(|[secret]| secret).map_err(count)
    }

    /// The secrets in a file that has one on each line, and at least one. Blank lines are passed over.
    pub fn read_lines(path: &Path) -> Result<Vec<Self>, String> {
        let text = text::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let secrets: Vec<_> = text.lines().filter(|line| !line.trim().is_empty()).map(Self::from).collect();
        if secrets.is_empty() { Err(format!("{} is empty", path.display())) } else { Ok(secrets) }
    }

    /// For a command without a configuration: the secret in `file`, or else in the variable, if it is set.
    pub fn from_file_or_variable(file: Option<&Path>, variable: &str) -> Result<Option<Self>, String> {
        match (file, std::env::var_os(variable).filter(|text| !text.is_empty())) {
            (Some(path), _) => Self::read(path).map(Some),
            (None, Some(text)) => text
                .into_string()
                .map(|text| Some(Self(text)))
                .map_err(|_| format!("{variable} is not UTF-8")),
            (None, None) => Ok(None),
        }
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(rename = "Secret")]
        struct Written(String);

        // serde's own complaint about a wrong type quotes the value.
        let written = Written::deserialize(deserializer);
        written.map(|Written(text)| Self(text)).map_err(|_| de::Error::custom("a secret is text in quotes"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_debug_nor_an_error_shows_it() {
        let secret: Secret = serde_json::from_str(r#""hunter2""#).unwrap();
        assert_eq!((secret.expose(), format!("{secret:?}").as_str()), ("hunter2", "<secret>"));
        assert!(!serde_json::from_str::<Secret>("271828").unwrap_err().to_string().contains("271828"));
    }
}
