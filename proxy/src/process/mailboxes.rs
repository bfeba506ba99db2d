//! Has something done on every worker thread.

use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

const MAX_WAITING_JOBS: usize = 16 * 1024;

/// Something to do with a thread's own `T`.
pub type Job<T> = Box<dyn FnOnce(&Rc<T>) + Send>;

/// A way to each thread's `T`.
pub struct Mailboxes<T>(Arc<[mpsc::Sender<Job<T>>]>);

impl<T> Clone for Mailboxes<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: 'static> Mailboxes<T> {
    /// Each thread takes one of the receivers, and runs the jobs that it brings.
    pub fn new(threads: usize) -> (Self, Vec<mpsc::Receiver<Job<T>>>) {
        let (senders, receivers): (Vec<_>, _) = (0..threads).map(|_| mpsc::channel(MAX_WAITING_JOBS)).unzip();
        (Self(senders.into()), receivers)
    }

    /// In the order of [`super::Thread::index`].
    pub fn all(&self) -> &[mpsc::Sender<Job<T>>] {
        &self.0
    }

    /// Runs `question` on every thread and gathers the answers.
    pub async fn ask_all<A: Send + 'static>(
        &self,
        question: impl Fn(&Rc<T>) -> A + Send + Sync + 'static,
    ) -> Vec<A> {
        let question = Arc::new(question);
        let mut pending = Vec::new();
        for mailbox in self.all() {
            let (question, (sender, receiver)) = (question.clone(), oneshot::channel());
            let job: Job<T> = Box::new(move |own| drop(sender.send(question(own))));
            if mailbox.send(job).await.is_ok() {
                pending.push(receiver);
            }
        }
        let mut answers = Vec::new();
        for receiver in pending {
            answers.extend(receiver.await);
        }
        answers
    }
}
