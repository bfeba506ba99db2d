//! Hashing passwords with Argon2id, at the crate's default cost of 19 MiB and two passes.

use argon2::Argon2;
use argon2::password_hash::{PasswordHash, PasswordHasher, PasswordVerifier, SaltString};
use tokio::sync::{Mutex, Semaphore};

use crate::config::check_password;
use crate::error::{ApiError, ApiResult};

const MAX_WAITING: usize = 32;

/// Hashes one password at a time, so that a flood of logins cannot take the processors from a failover.
pub(super) struct Hasher {
    turn: Mutex<()>,
    places: Semaphore,
}

impl Default for Hasher {
    fn default() -> Self {
        Self { turn: Mutex::default(), places: Semaphore::new(MAX_WAITING) }
    }
}

impl Hasher {
    pub(super) async fn hash(&self, password: String) -> ApiResult<String> {
        check_password(&password).map_err(ApiError::Invalid)?;
        self.run(move || hash(&password)).await
    }

    /// It takes as long without a hash as with one, so the time does not show which accounts exist.
    pub(super) async fn verify(&self, password: String, stored: Option<String>) -> ApiResult<bool> {
        self.run(move || match stored.as_deref().map(PasswordHash::new) {
            Some(Ok(stored)) => Argon2::default().verify_password(password.as_bytes(), &stored).is_ok(),
            _ => std::hint::black_box(hash(&password)).is_empty(),
        })
        .await
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> ApiResult<T> {
        let busy = || ApiError::Unavailable("too many logins are waiting: try again in a moment".into());
        let _place = self.places.try_acquire().map_err(|_| busy())?;
        let _turn = self.turn.lock().await;
        tokio::task::spawn_blocking(work).await.map_err(|_| busy())
    }
}

fn hash(password: &str) -> String {
    let mut salt = [0; 16];
    getrandom::fill(&mut salt).expect("the system provides random bytes");
    let salt = SaltString::encode_b64(&salt).expect("the salt has a valid length");
    Argon2::default().hash_password(password.as_bytes(), &salt).expect("the defaults are valid").to_string()
}
