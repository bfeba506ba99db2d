//! A plain RESP client: one request or one pipeline at a time, replies decoded.

use std::fmt;
use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use slotway_protocol::{ProtocolError, ReplyScanner, Value, encode};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use crate::{Address, DialError, Stream, dial};

const READ_BYTES: usize = 16 * 1024;
/// Twice the longest string that Redis holds.
const MAX_REPLY_BYTES: usize = 1 << 30;
const REDACTED: &str = "(redacted)";

/// What AUTH is given.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    /// `None` is the server's default user.
    pub user: Option<String>,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}

/// Why a call gave no answer, or which error it answered.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// Nothing was sent.
    #[error(transparent)]
    Dial(#[from] DialError),
    /// The command may have run.
    #[error("timed out waiting for a reply")]
    TimedOut,
    /// The command may have run.
    #[error("the connection broke: {0}")]
    Broken(#[from] io::Error),
    /// The server answered with this error. The connection can still be used.
    #[error("{0}")]
    Reply(String),
}

impl CallError {
    /// Whether nothing listens at the address.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Dial(DialError::Refused))
    }

    /// Whether dialling or the call ran out of time.
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::TimedOut | Self::Dial(DialError::TimedOut))
    }

    /// Whether the server answered an error that starts with `code`, such as `LOADING`.
    pub fn has_code(&self, code: &str) -> bool {
        matches!(self, Self::Reply(message) if message.split(' ').next() == Some(code))
    }

    /// Passes a reply on, unless it is an error. Arguments that the error quotes are cut out if they may be secret.
    pub fn check(reply: Value) -> Result<Value, Self> {
        match reply {
            Value::Error(message) => Err(Self::Reply(without_secrets(&String::from_utf8_lossy(&message)))),
            reply => Ok(reply),
        }
    }
}

/// A server's error without the passwords and hashes that it may quote from the request.
fn without_secrets(message: &str) -> String {
    if let Some((head, _)) = message.split_once(", with args beginning with:") {
        return head.to_owned();
    }
    // A secret may contain anything, so its end is looked for from the right.
    if let Some((head, rest)) = message.split_once("ACL SETUSER modifier '")
        && rest.starts_with(['>', '<', '#', '!'])
    {
        let reason = rest.rsplit_once("': ").map_or("", |(_, reason)| reason);
        return format!("{head}ACL SETUSER modifier '{}{REDACTED}': {reason}", &rest[..1]);
    }
    // Only Redis 6.2 quotes the value. Clients are shown this error for ordinary settings, which stay as they are.
    if let Some((head, rest)) = message.split_once("Invalid argument '")
        && let Some((_, tail)) = rest.rsplit_once("' for CONFIG SET '")
        && let Some(name) = tail.split('\'').next().map(str::to_ascii_lowercase)
        && (name.contains("pass") || name.ends_with("auth"))
    {
        return format!("{head}Invalid argument '{REDACTED}' for CONFIG SET '{tail}");
    }
    message.to_owned()
}

/// A connection to a RESP server.
///
/// After a call that failed without a reply, or was cancelled, every later call fails too: a late reply is
/// never taken for the answer to another command.
#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    input: BytesMut,
    timeout: Duration,
    replies_owed: bool,
}

impl Connection {
    /// Dials and, given credentials, authenticates. `timeout` limits each of these and every later call.
    pub async fn connect(
        address: &Address,
        credentials: Option<&Credentials>,
        timeout: Duration,
    ) -> Result<Self, CallError> {
        Self::over(dial(address, timeout).await?, credentials, timeout).await
    }

    /// Like [`Self::connect`], on a stream that is already dialled, such as one with TLS.
    pub async fn over(
        stream: Stream,
        credentials: Option<&Credentials>,
        timeout: Duration,
    ) -> Result<Self, CallError> {
        let mut connection = Self { stream, input: BytesMut::new(), timeout, replies_owed: false };
        match credentials {
            Some(Credentials { user: Some(user), password }) => {
                connection.call(&["AUTH", user, password]).await?
            }
            Some(Credentials { user: None, password }) => connection.call(&["AUTH", password]).await?,
            None => return Ok(connection),
        };
        Ok(connection)
    }

    /// Changes the limit for later calls.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Whether a call can still succeed.
    pub fn is_usable(&self) -> bool {
        !self.replies_owed
    }

    /// Returns when the server closes an idle connection or sends something unasked. Cancelling it is safe.
    pub async fn closed(&mut self) {
        let _ = self.stream.read_buf(&mut self.input).await;
    }

    /// Runs one command. An error reply becomes [`CallError::Reply`].
    pub async fn call<A: AsRef<[u8]>>(&mut self, args: &[A]) -> Result<Value, CallError> {
        CallError::check(self.pipeline(&[args]).await?.remove(0))
    }

    /// Sends all the commands at once and returns a reply for each. Error replies stay in the list.
    pub async fn pipeline<C: AsRef<[A]>, A: AsRef<[u8]>>(
        &mut self,
        commands: &[C],
    ) -> Result<Vec<Value>, CallError> {
        self.pipeline_until(commands, |_| false).await
    }

    /// Like [`Self::pipeline`], but waits for nothing after a reply that `is_last`. If that leaves replies
    /// unread, the connection cannot be used again.
    ///
    /// From 7.2 Redis does not answer a failed login while earlier replies are unsent, so a pipeline with a login
    /// behind another command may never get all its replies.
    pub async fn pipeline_until<C: AsRef<[A]>, A: AsRef<[u8]>>(
        &mut self,
        commands: &[C],
        is_last: fn(&Value) -> bool,
    ) -> Result<Vec<Value>, CallError> {
        if std::mem::replace(&mut self.replies_owed, true) {
            return Err(io::Error::other("an earlier call did not finish").into());
        }
        let mut output = Vec::new();
        for command in commands {
            encode::command(&mut output, command.as_ref());
        }
        // Reading while writing, so that neither side's buffers can stall a long pipeline.
        let (mut reader, mut writer) = tokio::io::split(&mut self.stream);
        let replies = read_replies(&mut reader, &mut self.input, commands.len(), is_last);
        let sending = async {
            writer.write_all(&output).await?;
            writer.flush().await
        };
        let exchange = async { tokio::try_join!(sending, replies) };
        let Ok(exchanged) = tokio::time::timeout(self.timeout, exchange).await else {
            self.stream.discard_unsent_on_close();
            return Err(CallError::TimedOut);
        };
        let ((), replies) = exchanged?;
        self.replies_owed = replies.len() < commands.len();
        Ok(replies)
    }

    /// The stream, and any bytes that arrived after the last reply.
    pub fn into_parts(self) -> (Stream, BytesMut) {
        (self.stream, self.input)
    }
}

async fn read_replies(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut BytesMut,
    count: usize,
    is_last: fn(&Value) -> bool,
) -> io::Result<Vec<Value>> {
    let malformed = |error: ProtocolError| io::Error::new(ErrorKind::InvalidData, error);
    let mut scanner = ReplyScanner::default();
    let mut replies = Vec::with_capacity(count);
    while replies.len() < count && !replies.last().is_some_and(is_last) {
        if let Some(length) = scanner.scan(input).map_err(malformed)? {
            replies.push(Value::decode(&input[..length]).map_err(malformed)?);
            input.advance(length);
            continue;
        }
        if input.len().max(scanner.needed_bytes()) > MAX_REPLY_BYTES {
            return Err(io::Error::new(ErrorKind::InvalidData, "a reply is longer than 1 GiB"));
        }
        input.reserve(READ_BYTES);
        if reader.read_buf(input).await? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed it"));
        }
    }
    Ok(replies)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(error: &str) -> String {
        CallError::check(Value::Error(error.into())).unwrap_err().to_string()
    }

    #[test]
    fn quoted_secrets_are_cut_out() {
        for (error, expected) in [
            (
                "ERR unknown command 'CONFIG', with args beginning with: 'SET' 'masterauth' 'secret' ",
                "ERR unknown command 'CONFIG'",
            ),
            (
                "ERR unknown command `HELLO`, with args beginning with: `2`, `AUTH`, `user`, `secret`, ",
                "ERR unknown command `HELLO`",
            ),
            (
                "ERR Error in ACL SETUSER modifier '#5ec2e7': The password hash must be exactly 64 characters",
                "ERR Error in ACL SETUSER modifier '#(redacted)': The password hash must be exactly 64 characters",
            ),
            (
                "ERR Error in ACL SETUSER modifier '>sec': ret': Syntax error",
                "ERR Error in ACL SETUSER modifier '>(redacted)': Syntax error",
            ),
            (
                "ERR Invalid argument 'secret' for CONFIG SET 'masterauth' - too long",
                "ERR Invalid argument '(redacted)' for CONFIG SET 'masterauth' - too long",
            ),
        ] {
            assert_eq!(shown(error), expected);
        }
    }

    #[test]
    fn other_errors_stay_as_they_are() {
        for error in [
            "ERR Error in ACL SETUSER modifier '+flushall': Unknown command or category name in ACL",
            "ERR Invalid argument 'lots' for CONFIG SET 'maxmemory' - argument must be a memory value",
            "ERR CONFIG SET failed (possibly related to argument 'maxmemory') - argument must be a memory value",
        ] {
            assert_eq!(shown(error), error);
        }
    }
}
