//! Cuts the bytes from a server into replies.

use std::task::{Context, Poll};

use slotway_link::{Stream, units};
use slotway_protocol::{ReplyScanner, reply};

use super::driver::{End, broken};
use super::guard::{Boundary, rejoin};
use super::lane::Lane;
use crate::buffer::Buffer;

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
    /// The length of a guarded reply at the start of the input, while its echo is awaited.
    unguarded: Option<usize>,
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
        lane: &Lane,
        mut take: impl FnMut(&[u8]) -> Result<(), End>,
    ) -> Result<bool, End> {
        let Self { stream, input, framer, unscanned } = self;
        if std::mem::take(unscanned) {
            let used = framer.cut(lane, input.as_slice(), &mut take)?;
            input.consume(used);
        }
        for reads in 0..MAX_READS {
            let mut scanned = Ok(());
            let read = input.poll_read(
                context,
                stream,
                &lane.worker.scratch,
                framer.scanner.needed_bytes(),
                |bytes| {
                    framer.cut(lane, bytes, &mut take).unwrap_or_else(|end| {
                        scanned = Err(end);
                        bytes.len()
                    })
                },
            );
            scanned?;
            match read {
                Poll::Pending => return Ok(reads > 0),
                Poll::Ready(Ok(true)) => {}
                Poll::Ready(Ok(false)) => return Err(broken("the server closed it")),
                Poll::Ready(Err(error)) => return Err(broken(error)),
            }
            let limit = units::Size(lane.worker.config().client_limit_bytes());
            if input.len() > limit.0 {
                return Err(End::Broken(format!("a reply is larger than client_buffer_limit ({limit})")));
            }
        }
        context.waker().wake_by_ref();
        Ok(true)
    }
}

impl Framer {
    /// Returns how many bytes the whole replies took.
    #[inline]
    fn cut(
        &mut self,
        lane: &Lane,
        bytes: &[u8],
        take: &mut impl FnMut(&[u8]) -> Result<(), End>,
    ) -> Result<usize, End> {
        let mut rest = bytes;
        loop {
            let length = match self.unguarded.take() {
                Some(length) => length,
                None => match self.scanner.scan(rest).map_err(broken)? {
                    Some(length) => length,
                    None => break,
                },
            };
            let (reply, after) = rest.split_at(length);
            if !lane.queue.borrow().next_is_guarded(reply) {
                take(reply)?;
                rest = after;
            } else if let Some(used) = take_guarded(lane, reply, after, take)? {
                rest = &after[used..];
            } else {
                self.unguarded = Some(length);
                break;
            }
        }
        Ok(bytes.len() - rest.len())
    }
}

/// Returns how much of `after` went with the reply, once its echo has arrived.
fn take_guarded(
    lane: &Lane,
    reply: &[u8],
    after: &[u8],
    take: &mut impl FnMut(&[u8]) -> Result<(), End>,
) -> Result<Option<usize>, End> {
    let guard = &lane.worker.backends.guard;
    match guard.boundary(reply, after) {
        Boundary::NotYet => Ok(None),
        Boundary::After(0) => take(reply).map(|()| Some(guard.echo_bytes())),
        Boundary::After(surplus) => {
            take(&rejoin(reply, &after[..surplus])).map(|()| Some(surplus + guard.echo_bytes()))
        }
        Boundary::Lost => {
            if reply::is_error(reply) {
                take(reply)?;
            }
            Err(broken("the end of a script's reply could not be found"))
        }
    }
}
