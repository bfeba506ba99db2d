//! The requests that go to the servers for each slot, by the hot keys' sample.

use std::cell::RefCell;
use std::collections::BTreeMap;

const WINDOW_SECONDS: u64 = 30;

#[derive(Default)]
pub struct SlotLoad(RefCell<Windows>);

#[derive(Default)]
struct Windows {
    current: hashbrown::HashMap<u16, u64>,
    current_seconds: u64,
    previous: Option<hashbrown::HashMap<u16, u64>>,
}

impl SlotLoad {
    pub fn add(&self, slot: u16, requests: u64) {
        *self.0.borrow_mut().current.entry(slot).or_default() += requests;
    }

    /// Must be called once a second.
    pub fn advance(&self) {
        let windows = &mut *self.0.borrow_mut();
        windows.current_seconds += 1;
        if windows.current_seconds == WINDOW_SECONDS {
            (windows.previous, windows.current_seconds) = (Some(std::mem::take(&mut windows.current)), 0);
        }
    }

    /// Each used slot's requests a minute, over the last half to whole minute.
    pub fn per_minute(&self) -> BTreeMap<u16, u64> {
        let (windows, mut rates) = (self.0.borrow(), BTreeMap::<u16, u64>::new());
        let seconds = windows.current_seconds + windows.previous.as_ref().map_or(1, |_| WINDOW_SECONDS);
        for (&slot, count) in windows.current.iter().chain(windows.previous.iter().flatten()) {
            *rates.entry(slot).or_default() += count;
        }
        rates.values_mut().for_each(|count| *count = (*count * 60).div_ceil(seconds));
        rates
    }
}
