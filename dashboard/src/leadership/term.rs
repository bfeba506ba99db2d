//! One unbroken stretch of leading.

/// What a leader knows of its own right to act.
#[derive(Clone)]
pub(crate) struct Term {}

impl Term {
    /// The term of a dashboard that has locked a folder, which lasts as long as its process.
    pub(crate) fn sole() -> Self {
        Self {}
    }

    /// Returns if this dashboard led at some moment after the call began. Otherwise it never returns, and
    /// the term is cancelled. Call it right before changing a server's role or users.
    pub(crate) async fn confirm(&self) {}
}
