//! Whether the store is as new as the cluster. One that was restored from a backup may not be, and a dashboard
//! that enforced it would take live slots from their owners.

use std::time::Duration;

use tokio::sync::watch;

use crate::error::{ApiError, ApiResult};

/// Long enough for a proxy to call, since it tries twice a second.
pub(crate) const PROXY_CALL_TIMEOUT: Duration = Duration::from_millis(1500);

pub(crate) const REMEDY: &str = "Run `slotway recover` with the address of every server. Until then proxies serve on, and nothing fails over";

#[derive(Clone, Default, PartialEq)]
enum Verdict {
    #[default]
    Current,
    /// The term has only just begun.
    Checking,
    /// With the evidence. That stays true even if the server or proxy that gave it goes away.
    Behind(String),
}

/// What this term knows of its store's age.
#[derive(Default)]
pub(crate) struct Freshness(watch::Sender<Verdict>);

impl Freshness {
    pub(crate) fn begin_checking(&self) {
        self.0.send_replace(Verdict::Checking);
    }

    /// The store counts as current, unless it has been found to be behind.
    pub(crate) fn end_checking(&self) {
        self.0.send_if_modified(|verdict| {
            let was_checking = *verdict == Verdict::Checking;
            if was_checking {
                *verdict = Verdict::Current;
            }
            was_checking
        });
    }

    /// Stops every change until [`Self::recovered`].
    pub(crate) fn fall_behind(&self, evidence: String) {
        self.0.send_if_modified(|verdict| {
            let is_news = !matches!(verdict, Verdict::Behind(_));
            if is_news {
                tracing::warn!(?evidence, "the store is behind the cluster: run `slotway recover`");
                *verdict = Verdict::Behind(evidence);
            }
            is_news
        });
    }

    pub(crate) fn recovered(&self) {
        self.0.send_replace(Verdict::Current);
    }

    pub(crate) fn is_current(&self) -> bool {
        *self.0.borrow() == Verdict::Current
    }

    pub(crate) fn is_checking(&self) -> bool {
        *self.0.borrow() == Verdict::Checking
    }

    /// What shows that the store is behind, if anything does.
    pub(crate) fn evidence(&self) -> Option<String> {
        if let Verdict::Behind(evidence) = &*self.0.borrow() { Some(evidence.clone()) } else { None }
    }

    /// Waits for the verdict, and fails if the store is behind.
    pub(crate) async fn require_current(&self) -> ApiResult<()> {
        let _ = self.0.subscribe().wait_for(|verdict| *verdict != Verdict::Checking).await;
        self.evidence().map_or(Ok(()), |evidence| {
            Err(ApiError::Conflict(format!("the store is behind the cluster: {evidence}. {REMEDY}")))
        })
    }

    /// Returns when the store is known to be current.
    pub(crate) async fn current(&self) {
        let _ = self.0.subscribe().wait_for(|verdict| *verdict == Verdict::Current).await;
    }

    /// Returns when the store is found to be behind.
    pub(crate) async fn fallen_behind(&self) {
        let _ = self.0.subscribe().wait_for(|verdict| matches!(verdict, Verdict::Behind(_))).await;
    }
}
