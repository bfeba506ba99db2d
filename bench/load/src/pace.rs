//! Arrivals at random times. Tokio's timers count milliseconds, and would bunch them.

use std::io;
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::Semaphore;

pub struct Pace {
    /// A timer's descriptor is read as a pipe's is.
    timer: pipe::Receiver,
    per_second: f64,
}

impl Pace {
    pub fn new(per_second: f64) -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK)?;
        Ok(Self { timer: pipe::Receiver::from_owned_fd_unchecked(timer)?, per_second })
    }

    /// Adds a permit at each arrival of a Poisson process, for ever.
    pub async fn hand_out(mut self, turns: &Semaphore) {
        let mut next = Instant::now();
        loop {
            next += Duration::from_secs_f64(-(1.0 - fastrand::f64()).ln() / self.per_second);
            let wait = next.saturating_duration_since(Instant::now());
            if !wait.is_zero() {
                let it_value = Timespec::try_from(wait).expect("the wait is short");
                let setting = Itimerspec { it_interval: Timespec::default(), it_value };
                timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)
                    .expect("the timer is open");
                self.timer.read_u64().await.expect("the timer is open");
            }
            turns.add_permits(1);
        }
    }
}
