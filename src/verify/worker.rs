//! One connection, and the counters that only it uses.

use std::rc::Rc;
use std::time::Duration;

use slotway_link::{CallError, Connection};
use slotway_protocol::Value;
use tokio::time::{Instant, sleep};

use super::Run;
use super::counter::Counter;

/// Longer than a proxy holds a request by default, so that a hold shows as a pause and not as an error.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

pub struct Worker {
    run: Rc<Run>,
    counters: Vec<(String, Counter)>,
    /// Which of the proxies it uses. It moves on when a connection fails.
    position: usize,
    connection: Option<Connection>,
}

impl Worker {
    pub(super) fn new(run: Rc<Run>, position: usize, keys: impl Iterator<Item = String>) -> Self {
        Self {
            run,
            counters: keys.map(|key| (key, Counter::default())).collect(),
            position,
            connection: None,
        }
    }

    /// Reads and increments until the run ends, then checks and deletes every counter.
    pub async fn run(mut self) {
        while !self.run.is_ending.get() {
            self.check("GET", fastrand::usize(..self.counters.len())).await;
            self.check("INCR", fastrand::usize(..self.counters.len())).await;
        }
        for index in 0..self.counters.len() {
            // A second try, since the first may only have found that its proxy is gone.
            if !self.check("GETDEL", index).await && !self.check("GET", index).await {
                break;
            }
        }
    }

    /// Runs a command on a counter, tallies the outcome and returns whether there was an answer.
    async fn check(&mut self, command: &str, index: usize) -> bool {
        let (started, added) = (Instant::now(), i64::from(command == "INCR"));
        let outcome = self.call(command, index, added).await;
        let is_answered = outcome.is_ok();
        {
            let mut tally = self.run.tally.borrow_mut();
            tally.slowest = tally.slowest.max(started.elapsed());
            match outcome {
                Ok(value) => {
                    let discrepancy = self.counters[index].1.observe(value, added);
                    *(if added == 0 { &mut tally.reads } else { &mut tally.writes }) += 1;
                    tally.lost += discrepancy.lost;
                    tally.extra += discrepancy.extra;
                }
                Err(error) => (tally.errors, tally.last_error) = (tally.errors + 1, Some(error.to_string())),
            }
        }
        if !is_answered {
            sleep(PAUSE_AFTER_ERROR).await;
        }
        is_answered
    }

    async fn call(&mut self, command: &str, index: usize, added: i64) -> Result<i64, CallError> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let (key, counter) = &mut self.counters[index];
        let reply = connection.call(&[command, key]).await;
        if reply.is_err() && added > 0 {
            counter.doubt();
        }
        self.connection = connection.is_usable().then_some(connection);
        match reply? {
            Value::Null => Ok(0),
            Value::Integer(value) => Ok(value),
            reply => reply
                .as_str()
                .and_then(|text| text.parse().ok())
                .ok_or_else(|| CallError::Reply(format!("{key} holds {reply:?}"))),
        }
    }

    async fn connect(&mut self) -> Result<Connection, CallError> {
        let proxy = &self.run.proxies[self.position % self.run.proxies.len()];
        self.position += 1;
        self.run.dialer.connect(proxy, self.run.credentials.as_ref(), CALL_TIMEOUT).await
    }
}
