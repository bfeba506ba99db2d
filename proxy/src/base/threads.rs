//! Keeps long computations off the threads that serve clients.

/// Work on fewer bytes than this is not worth another thread.
const SMALL_WORK_BYTES: usize = 256 * 1024;

/// Does `work` on about so many `bytes`, on another thread if it would keep this one's other clients waiting.
pub async fn compute<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes < SMALL_WORK_BYTES {
        return work();
    }
    tokio::task::spawn_blocking(work).await.expect("a panic ends the process")
}
