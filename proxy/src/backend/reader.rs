//! Cuts the bytes from a server into replies.

use std::rc::Rc;
use std::task::{Context, Poll};

use slotway_link::{Stream, units};
use slotway_protocol::{ReplyScanner, reply};

use super::connection::Connection;
use super::echo::{Boundary, rejoin};
use super::state::End;
use super::target::{Recipient, Ticket};
use crate::base::buffer::{Buffer, LARGE_BYTES, continue_later};

/// Reads in one turn, before other tasks get theirs.
const MAX_READS: usize = 16;

pub struct Reader {
    pub stream: Stream,
    input: Buffer,
    framer: Framer,
    /// Whether `input` came with the handshake's last reply and has not been looked at.
    unscanned: bool,
}

#[derive(Default)]
struct Framer {
    scanner: ReplyScanner,
    /// The length of a script's reply at the start of the input, while its echo is awaited.
    awaiting_echo: Option<usize>,
    /// The length of a large reply at the start of the input, and who gets the buffer that it is in.
    large: Option<(usize, Rc<dyn Recipient>, Ticket)>,
    /// While a reply past the limit goes by: how many bytes to drop next, and whether it ends with them.
    skipping: Option<(usize, bool)>,
}

impl Reader {
    pub fn new((stream, input): (Stream, Buffer)) -> Self {
        Self { stream, input, framer: Framer::default(), unscanned: true }
    }

    /// Hands `take` each whole reply that has arrived. Returns whether any bytes did.
    #[inline]
    pub(super) fn read(
        &mut self,
        context: &mut Context<'_>,
        connection: &Connection,
        mut take: impl FnMut(&[u8]) -> Result<(), End>,
    ) -> Result<bool, End> {
        let Self { stream, input, framer, unscanned } = self;
        if std::mem::take(unscanned) {
            let used = framer.cut(connection, input.as_slice(), &mut take)?;
            input.consume(used);
        }
        // Each message may go to thousands of clients.
        for reads in 0..if connection.carries_pushes { 1 } else { MAX_READS } {
            let (mut scanned, is_skipping, held_bytes) = (Ok(()), framer.skipping.is_some(), input.len());
            let read = input.poll_read(
                context,
                stream,
                &connection.context.thread.scratch,
                framer.scanner.needed_bytes(),
                |bytes| {
                    connection.count_bytes(bytes.len() - held_bytes);
                    let used = if is_skipping { Ok(0) } else { framer.cut(connection, bytes, &mut take) };
                    used.unwrap_or_else(|end| {
                        scanned = Err(end);
                        bytes.len()
                    })
                },
            );
            scanned?;
            if is_skipping && framer.skip(connection, input)? {
                let used = framer.cut(connection, input.as_slice(), &mut take)?;
                input.consume(used);
            }
            while let Some((length, recipient, ticket)) = framer.large.take() {
                recipient.deliver_large(ticket, input.take_front(length));
                let used = framer.cut(connection, input.as_slice(), &mut take)?;
                input.consume(used);
            }
            match read {
                Poll::Pending => return Ok(reads > 0),
                Poll::Ready(Ok(true)) => {}
                Poll::Ready(Ok(false)) => return Err(End::broken("the server closed it")),
                Poll::Ready(Err(error)) => return Err(End::broken(error)),
            }
            if input.len().max(framer.scanner.needed_bytes())
                > connection.context.thread.config().client_limit_bytes()
            {
                framer.begin_skipping(connection, input)?;
            }
        }
        continue_later(context);
        Ok(true)
    }
}

fn too_large(connection: &Connection) -> String {
    format!(
        "larger than client_buffer_limit ({})",
        units::Size(connection.context.thread.config().client_limit_bytes())
    )
}

impl Framer {
    /// Drops the unfinished reply in `input`, so that other clients' replies can follow it.
    #[cold]
    fn begin_skipping(&mut self, connection: &Connection, input: &mut Buffer) -> Result<(), End> {
        // A message answers no request, so no error can stand in for it. And a line has no length to skip.
        let may_skip = !connection.carries_pushes && self.awaiting_echo.is_none();
        let Some((count, ends)) =
            may_skip.then(|| self.scanner.discard(input.as_slice())).filter(|it| it.0 > 0)
        else {
            return Err(End::Broken(format!("a reply is {}", too_large(connection))));
        };
        let arrived = count.min(input.len());
        input.consume(arrived);
        self.skipping = Some((count - arrived, ends));
        Ok(())
    }

    /// Drops more of that reply. Once it has ended, puts an error in its place and returns true.
    #[cold]
    fn skip(&mut self, connection: &Connection, input: &mut Buffer) -> Result<bool, End> {
        while let Some((count, ends)) = self.skipping {
            let arrived = count.min(input.len());
            input.consume(arrived);
            self.skipping = match (count - arrived, ends) {
                (0, true) => None,
                (0, false) => match self.scanner.scan(input.as_slice()).map_err(End::broken)? {
                    Some(length) => Some((length, true)),
                    None => Some(self.scanner.discard(input.as_slice())),
                },
                left => Some(left),
            };
            if input.is_empty() && self.skipping.is_some() || self.skipping == Some((0, false)) {
                return Ok(false);
            }
        }
        let error = format!("-ERR the command ran, but its reply is {}\r\n", too_large(connection));
        *input = Buffer::from_slice(&[error.as_bytes(), input.as_slice()].concat());
        Ok(true)
    }

    /// Returns how many bytes the whole replies took.
    #[inline]
    fn cut(
        &mut self,
        connection: &Connection,
        bytes: &[u8],
        take: &mut impl FnMut(&[u8]) -> Result<(), End>,
    ) -> Result<usize, End> {
        let mut rest = bytes;
        loop {
            let length = match self.awaiting_echo.take() {
                Some(length) => length,
                None => match self.scanner.scan(rest).map_err(End::broken)? {
                    Some(length) => length,
                    None => break,
                },
            };
            let (reply, after) = rest.split_at(length);
            if length >= LARGE_BYTES
                && !connection.carries_pushes
                && !reply::is_error(reply)
                && let Some((recipient, ticket)) = connection.queue.borrow_mut().take_direct()
            {
                self.large = Some((length, recipient, ticket));
                break;
            }
            if !connection.queue.borrow().echo_follows(reply) {
                take(reply)?;
                rest = after;
            } else if let Some(used) = take_before_echo(connection, reply, after, take)? {
                rest = &after[used..];
            } else {
                self.awaiting_echo = Some(length);
                break;
            }
        }
        Ok(bytes.len() - rest.len())
    }
}

/// Returns how much of `after` went with the reply, once its echo has arrived.
fn take_before_echo(
    connection: &Connection,
    reply: &[u8],
    after: &[u8],
    take: &mut impl FnMut(&[u8]) -> Result<(), End>,
) -> Result<Option<usize>, End> {
    let echo = &connection.context.echo;
    match echo.boundary(reply, after) {
        Boundary::NotYet => Ok(None),
        Boundary::After(0) => take(reply).map(|()| Some(echo.echo_bytes())),
        Boundary::After(surplus) => {
            take(&rejoin(reply, &after[..surplus])).map(|()| Some(surplus + echo.echo_bytes()))
        }
        Boundary::Lost => {
            if reply::is_error(reply) {
                take(reply)?;
            }
            Err(End::broken("the end of a script's reply could not be found"))
        }
    }
}
