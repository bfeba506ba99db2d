//! Times a connection's requests by the batch, so that it costs nothing for each.

use std::collections::VecDeque;

use super::connection::Connection;

#[derive(Default)]
pub(super) struct Stopwatch {
    /// When each batch was sent and how many of its requests are unanswered, oldest first.
    batches: VecDeque<(u64, usize)>,
    unanswered: usize,
}

impl Stopwatch {
    /// Counts the requests that were answered, and starts timing those that were queued, since the last call.
    #[inline]
    pub(super) fn update(&mut self, connection: &Connection) {
        let (tally, mut queue) = (&connection.context.thread.tally, connection.queue.borrow_mut());
        let mut answered = queue.take_answered().min(self.unanswered);
        let has_answered = answered > 0;
        self.unanswered -= answered;
        while answered > 0 {
            let (sent_at_us, left) = &mut self.batches[0];
            let count = answered.min(*left);
            // A blocked command's wait says nothing of the server.
            if !connection.is_blocking() {
                tally.group_answered(connection.group, *sent_at_us, count as u64);
            }
            (answered, *left) = (answered - count, *left - count);
            if *left == 0 {
                self.batches.pop_front();
            }
        }
        if queue.len() > self.unanswered {
            self.batches.push_back((tally.now_us(), queue.len() - self.unanswered));
            self.unanswered = queue.len();
        }
        if connection.replica.is_none() && !connection.is_blocking() {
            tally.note_primary(connection.group, has_answered, self.batches.front().map(|batch| batch.0));
        }
    }
}
