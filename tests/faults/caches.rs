//! A caching client that checks itself: a value that has changed must be invalidated.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use slotway_harness::{Client, Value};

const PAUSE: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(15);
/// A cached value counts as left stale once the key's group has answered with another for this long, without a break.
/// It has to be longer than a socket may take to recover from a partition after its neighbour has.
const STALE_AFTER: Duration = Duration::from_secs(8);
/// A read that took longer is such a break.
const SLOW_READ: Duration = Duration::from_secs(1);

/// Caches `keys` through `proxy` until `stop`. Panics if a value is left stale, or if none was ever invalidated.
pub fn keep_checking(proxy: &str, mode: &str, keys: &[String], stop: &AtomicBool) {
    let mut invalidations = 0;
    while !stop.load(Ordering::Relaxed) {
        // A client whose connection breaks starts with an empty cache.
        let _ = check_on_one_connection(proxy, mode, keys, stop, &mut invalidations);
        sleep(PAUSE);
    }
    assert!(invalidations > 0, "the cache on {proxy} was never told of a key");
}

fn check_on_one_connection(
    proxy: &str,
    mode: &str,
    keys: &[String],
    stop: &AtomicBool,
    invalidations: &mut usize,
) -> io::Result<()> {
    let mut client = Client::try_connect(proxy)?;
    client.stream().set_read_timeout(Some(TIMEOUT))?;
    for command in ["HELLO 3", &format!("CLIENT TRACKING ON OPTOUT {mode}")] {
        if client.try_call(command)?.as_error().is_some() {
            return Ok(());
        }
    }
    // Each value, and since when its key has been seen to have another.
    let mut cache = HashMap::<&String, (Value, Option<Instant>)>::new();
    for key in keys.iter().cycle() {
        if stop.load(Ordering::Relaxed) && cache.values().all(|(_, differs_since)| differs_since.is_none()) {
            break;
        }
        sleep(PAUSE);
        // Reading a cached key in the usual way would have it tracked again, and so hide the fault.
        let is_audit = cache.contains_key(key);
        if is_audit {
            client.try_call("CLIENT CACHING NO")?;
        }
        let (asked_at, value) = (Instant::now(), client.try_call(["GET", key])?);
        for push in client.take_pushes() {
            match push.as_array().and_then(|push| push[1].as_array()) {
                Some(stale) => {
                    *invalidations += stale.len();
                    cache.retain(|key, _| !stale.contains(&Value::bulk(key)));
                }
                None => cache.clear(),
            }
        }
        if value.as_error().is_some() || asked_at.elapsed() > SLOW_READ {
            cache.values_mut().for_each(|(_, differs_since)| *differs_since = None);
        } else if !is_audit {
            cache.insert(key, (value, None));
        } else if let Some((cached, differs_since)) = cache.get_mut(key) {
            *differs_since = differs_since.or(Some(asked_at)).filter(|_| *cached != value);
            let is_stale = differs_since.is_some_and(|since| since.elapsed() > STALE_AFTER);
            assert!(!is_stale, "{key} is {value:?}, but {proxy} left {cached:?} in a cache");
        }
    }
    Ok(())
}
