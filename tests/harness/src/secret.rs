//! Secrets, which Slotway takes from files rather than from flags.

use std::io::Write;

use tempfile::NamedTempFile;

/// A file that holds one line. It must outlive any process that may start or reload with it.
pub struct SecretFile(NamedTempFile);

impl SecretFile {
    /// Writes the line.
    pub fn new(secret: &str) -> Self {
        let mut file = NamedTempFile::with_prefix("slotway-test-").expect("creating a file");
        writeln!(file, "{secret}").expect("writing a secret");
        Self(file)
    }

    /// The value for a flag such as `--password-file`.
    pub fn path(&self) -> &str {
        self.0.path().to_str().expect("the path is text")
    }
}
