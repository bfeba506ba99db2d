//! What a running script needs of the program that runs it.

use slotway_compute::Reply;
use slotway_protocol::Request;

use crate::Error;

pub trait Host {
    /// Runs a command for `redis.call`, and appends its reply in that buffer's protocol. An error is returned instead.
    fn call(&mut self, request: Request<'_>, reply: &mut Reply) -> Result<(), Error>;

    /// Whether the script's user may send `request`, for `redis.acl_check_cmd`. `None` if there is no such command.
    fn may_call(&mut self, request: Request<'_>) -> Option<bool>;

    /// What `redis.set_repl` has chosen.
    fn replicate_to(&mut self, aof: bool, replicas: bool);

    /// Is called every so many instructions. A reason ends the script, whatever it does to catch the error.
    fn reason_to_stop(&mut self) -> Option<&'static str>;

    /// Whether the last failed call has given a [reason to stop](Self::reason_to_stop).
    fn has_failed(&self) -> bool {
        false
    }
}

/// Calls `visit` with `request`, to which empty arguments are added until it has `arity`. A script may ask about a
/// command alone, but keys are found only in a request that is complete.
pub fn padded<T>(request: Request<'_>, arity: i32, visit: impl FnOnce(Request<'_>) -> T) -> T {
    let mut args: Vec<_> = request.args().collect();
    args.resize(args.len().max(arity.unsigned_abs() as usize), b"");
    visit(slotway_protocol::OwnedRequest::from_args(&args).view())
}
