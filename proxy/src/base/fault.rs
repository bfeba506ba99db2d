//! Errors on their way to a client.

use std::fmt::Display;

use slotway_coordination::proxy::Unowned;
use slotway_protocol::{Value, encode, reply};

/// Starts every error after which a write may or may not have taken effect.
const IN_DOUBT: &str = "ERR outcome unknown: ";

/// Starts every error for a request that reached no server in time.
const UNAVAILABLE: &str = "CLUSTERDOWN ";
const ABORTED: &str = "EXECABORT Transaction discarded because of: ";
const NOT_AVAILABLE: &str = "is not available through Slotway";

pub const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
pub const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// A whole reply as it stands on the wire.
pub type Reply = Vec<u8>;

/// A reply, or the error to send in its place. A server's own error reply is still `Ok` until [`checked`].
pub type Outcome = Result<Reply, Fault>;

fn is_passing(cause: &[u8]) -> bool {
    let codes = [UNAVAILABLE, IN_DOUBT, "BUSY ", "LOADING ", "MISCONF ", "NOREPLICAS ", "OOM ", "READONLY "];
    codes.iter().any(|code| cause.starts_with(code.as_bytes()))
}

/// An error reply that knows whether the request behind it may have had an effect.
#[derive(Clone, Debug)]
pub struct Fault {
    message: Vec<u8>,
}

impl Fault {
    /// A refusal: nothing was done. `message` starts with its code.
    pub fn new(message: impl Into<Vec<u8>>) -> Self {
        Self { message: message.into() }
    }

    /// A request that changed nothing, so the client may send it again.
    pub fn unavailable(cause: impl Display) -> Self {
        Self::new(format!("{UNAVAILABLE}{cause}; the command had no effect"))
    }

    /// A write that may have run in whole or in part.
    pub fn in_doubt(cause: impl Display) -> Self {
        Self::new(format!("{IN_DOUBT}{cause}"))
    }

    /// A server's error reply.
    pub fn from_reply(reply: &[u8]) -> Self {
        Self::new(reply[1..].trim_ascii_end())
    }

    /// A server's error reply to a request that was sent around a client's own. A server that lacks AUTH quotes
    /// its arguments, and with them the proxy's secret.
    #[cold]
    pub fn from_skipped_reply(reply: &[u8]) -> Self {
        match reply.strip_prefix(b"-ERR unknown command ") {
            Some([_quote, b'A', b'U', b'T', b'H', b'\'' | b'`', ..]) => {
                Self::new("ERR the server has no AUTH command, which a restricted user's scripts need")
            }
            _ => Self::from_reply(reply),
        }
    }

    pub fn syntax() -> Self {
        Self::new("ERR syntax error")
    }

    pub fn wrong_type() -> Self {
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value")
    }

    /// A reply whose shape no Redis gives.
    pub fn unexpected_reply() -> Self {
        Self::in_doubt("a server's reply did not have the expected form")
    }

    /// An error that quotes what a client sent between two fixed parts.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), &quoted[..quoted.len().min(128)], after.as_bytes()].concat())
    }

    /// The error with which EXEC reports that this one stopped a transaction.
    pub fn aborting_transaction(&self) -> Self {
        let cause = self.message.strip_prefix(b"ERR ").unwrap_or(&self.message);
        Self::new([ABORTED.as_bytes(), cause].concat())
    }

    /// The error for a write that some groups ran and this one stopped on others.
    pub fn after_partial_success(&self) -> Self {
        Self::in_doubt(format_args!("only some groups ran the command: {}", self.cause()))
    }

    /// For a request that changes no data of a client's, even if it has run.
    pub fn without_effect(self) -> Self {
        if self.may_have_run() { Self::unavailable(self.cause()) } else { self }
    }

    pub fn may_have_run(&self) -> bool {
        self.message.starts_with(IN_DOUBT.as_bytes())
    }

    /// The gate's refusal of a later step of a command.
    pub fn slots_moved() -> Self {
        Self::unavailable("its slots were moved while it ran")
    }

    /// Whether a group could not be reached in time, so that trying again at once would only take as long.
    pub fn is_outage(&self) -> bool {
        let cause = self.message.strip_prefix(ABORTED.as_bytes()).unwrap_or(&self.message);
        cause.starts_with(UNAVAILABLE.as_bytes()) && cause != Self::slots_moved().message
    }

    /// Whether a server was out of reach or out of order, so that the same request may succeed later.
    pub fn may_pass(&self) -> bool {
        is_passing(&self.clone().without_abort().message)
    }

    /// Whether an error `reply` is the cluster's fault, and not the client's.
    pub fn is_failure(reply: &[u8]) -> bool {
        let cause = reply[1..].strip_prefix(ABORTED.as_bytes()).unwrap_or(&reply[1..]);
        is_passing(cause) || cause.starts_with(b"TRYAGAIN ")
    }

    /// Whether a server was over its maxmemory.
    pub fn is_out_of_memory(&self) -> bool {
        self.clone().without_abort().message.starts_with(b"OOM ")
    }

    /// The cause for which a server discarded a transaction, for a client that sent no EXEC.
    pub fn without_abort(self) -> Self {
        let Some(cause) = self.message.strip_prefix(ABORTED.as_bytes()) else { return self };
        let has_code = cause.iter().take_while(|&&byte| byte != b' ').all(u8::is_ascii_uppercase);
        Self::new([if has_code { "" } else { "ERR " }.as_bytes(), cause].concat())
    }

    /// The refusal of a command that works on one Redis and not here.
    pub fn not_available(name: &[u8], reason: &str) -> Self {
        Self::quoting("ERR '", name, &format!("' {NOT_AVAILABLE}: {reason}"))
    }

    /// The metrics label, if this is the proxy's refusal of a command.
    pub fn refusal_reason(&self) -> Option<&'static str> {
        let cause = self.cause();
        let prefixes = [
            ("CROSSSLOT", "cross_slot"),
            ("ERR unknown command", "unknown_command"),
            ("NOAUTH", "auth"),
            ("WRONGPASS", "auth"),
            ("NOPERM", "acl"),
        ];
        let by_prefix = prefixes.into_iter().find(|(prefix, _)| cause.starts_with(prefix));
        by_prefix.map(|(_, reason)| reason).or_else(|| cause.contains(NOT_AVAILABLE).then_some("unavailable"))
    }

    /// The message without the code and the remark that [`Self::unavailable`] adds, for use in another.
    pub fn cause(&self) -> String {
        let message = String::from_utf8_lossy(&self.message);
        let cause = message.strip_prefix(UNAVAILABLE).or_else(|| message.strip_prefix(IN_DOUBT));
        cause.unwrap_or(&message).trim_end_matches("; the command had no effect").to_owned()
    }

    pub fn reply(&self) -> Reply {
        build(|out| encode::error(out, &self.message))
    }
}

impl From<Unowned> for Fault {
    #[cold]
    fn from(cause: Unowned) -> Self {
        Self::unavailable(cause)
    }
}

/// Turns a server's error reply into a fault.
pub fn checked(reply: Reply) -> Outcome {
    if reply::is_error(&reply) { Err(Fault::from_reply(&reply)) } else { Ok(reply) }
}

/// The bytes to send for either kind of outcome.
pub fn flatten(outcome: Outcome) -> Reply {
    outcome.unwrap_or_else(|fault| fault.reply())
}

/// Collects what `write` encodes.
pub fn build(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

/// `+OK`.
pub fn ok() -> Outcome {
    Ok(encode::OK.to_vec())
}

/// An integer reply.
pub fn integer(number: impl TryInto<i64>) -> Outcome {
    Ok(build(|out| encode::integer(out, number.try_into().unwrap_or(i64::MAX))))
}

/// A string reply.
pub fn bulk(bytes: impl AsRef<[u8]>) -> Outcome {
    Ok(build(|out| encode::bulk(out, bytes)))
}

/// An array of replies that are already encoded.
pub fn array<R: AsRef<[u8]>>(elements: &[R]) -> Outcome {
    Ok(build(|out| {
        encode::array(out, elements.len());
        elements.iter().for_each(|element| out.extend_from_slice(element.as_ref()));
    }))
}

/// A map with names for keys.
pub fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(fields.into_iter().map(|(name, value)| (Value::bulk(name), value)).collect())
}

/// A reply as a tree; an error reply becomes the fault.
pub fn decode(reply: &[u8]) -> Result<Value, Fault> {
    if reply::is_error(reply) {
        return Err(Fault::from_reply(reply));
    }
    Value::decode(reply).map_err(|_| Fault::unexpected_reply())
}

/// The elements of an aggregate reply; an error reply becomes the fault.
pub fn elements(reply: &[u8]) -> Result<Vec<&[u8]>, Fault> {
    if reply::is_error(reply) {
        return Err(Fault::from_reply(reply));
    }
    reply::elements(reply).map(Iterator::collect).ok_or_else(Fault::unexpected_reply)
}

/// The integers in `replies`.
pub fn integers(replies: &[Reply]) -> Result<Vec<i64>, Fault> {
    replies.iter().map(|each| reply::integer(each).ok_or_else(Fault::unexpected_reply)).collect()
}

/// Encodes a request from arguments of mixed types.
macro_rules! request {
    ($($arg:expr),+ $(,)?) => {
        $crate::base::fault::build(|out| slotway_protocol::encode::command::<&[u8]>(out, &[$($arg.as_ref()),+]))
    };
}
pub(crate) use request;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_that_quotes_a_login_is_replaced() {
        let shown = |error: &str| Fault::from_skipped_reply(format!("-{error}\r\n").as_bytes()).cause();
        for error in [
            "ERR unknown command 'AUTH', with args beginning with: 'user' 'secret'",
            "ERR unknown command `AUTH`, with args beginning with: `user`, `secret`,",
        ] {
            assert!(!shown(error).contains("secret"));
        }
        let clients_own = "ERR unknown command 'AUTHOR', with args beginning with: 'k'";
        assert_eq!(shown(clients_own), clients_own);
    }
}
