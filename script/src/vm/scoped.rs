//! Lends the running script's session to the native functions that it calls.

use std::cell::Cell;
use std::ptr::NonNull;

use crate::session::Session;

thread_local!(static CURRENT: Cell<Option<NonNull<()>>> = const { Cell::new(None) });

/// Puts back what was current before.
struct Restore(Option<NonNull<()>>);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

/// Makes `session` available to [`with_session`] during `run`.
#[inline]
pub(crate) fn enter<T>(session: &mut Session, run: impl FnOnce() -> T) -> T {
    let _restore = Restore(CURRENT.replace(Some(NonNull::from(session).cast())));
    run()
}

/// Borrows the session. `visit` must not run Lua code.
#[inline]
pub(crate) fn with_session<T>(visit: impl FnOnce(&mut Session) -> T) -> T {
    let taken = Restore(CURRENT.take());
    let session = taken.0.expect("Lua code runs only inside a session that is not borrowed");
    // SAFETY: `enter` holds the exclusive borrow for as long as the pointer is current, and taking it out
    // keeps this one the only reference. `visit` accepts any lifetimes, so it cannot keep or swap in others.
    visit(unsafe { session.cast().as_mut() })
}
