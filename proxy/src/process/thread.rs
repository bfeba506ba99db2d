//! What one worker thread keeps so that a request needs no lock and no clock.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::Process;
use crate::base::buffer::Buffer;
use crate::base::config::Config;
use crate::metrics::senders::SlowWatch;
use crate::metrics::{HotKeys, SlotLoad, Tally};

pub struct Thread {
    pub process: Arc<Process>,
    /// Its position among the [mailboxes](super::Mailboxes).
    pub index: usize,
    pub tally: Tally,
    pub hot_keys: HotKeys,
    pub slot_load: SlotLoad,
    pub slow_watch: SlowWatch,
    /// Where reads land when their connection has nothing left over.
    pub scratch: RefCell<Buffer>,
    config: RefCell<Rc<Config>>,
    seconds: Cell<u64>,
}

impl Thread {
    pub fn new(process: Arc<Process>, index: usize) -> Self {
        let (tally, hot_keys, slot_load, slow_watch, scratch, seconds): (Tally, _, _, _, _, _) =
            Default::default();
        process.health.add_thread(&tally.answers);
        let config = RefCell::new(Rc::new(Config::clone(&process.config())));
        Self { process, index, tally, hot_keys, slot_load, slow_watch, scratch, config, seconds }
    }

    #[inline]
    pub fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }

    /// Switches to the newest settings.
    pub fn follow_config(&self) {
        self.config.replace(Rc::new(Config::clone(&self.process.config())));
    }

    /// Whole seconds since the thread started: a clock that costs nothing to read.
    #[inline]
    pub fn now_seconds(&self) -> u64 {
        self.seconds.get()
    }

    /// Must be called once a second.
    pub fn count_second(&self) {
        self.seconds.update(|seconds| seconds + 1);
        self.hot_keys.advance();
        self.slot_load.advance();
        self.slow_watch.advance();
    }
}
