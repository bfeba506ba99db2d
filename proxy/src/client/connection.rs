//! The task that serves one client.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};

use slotway_link::{DetachedStream, units};
use slotway_protocol::{OwnedRequest, RequestScanner};

use super::dispatch::{Stop, dispatch};
use super::wire::{Input, MAX_READS, Wire};
use super::{Client, Port, Session};
use crate::commands;
use crate::fault::{Fault, flatten};
use crate::worker::Worker;

/// Serves a client that the acceptor has already counted.
pub fn spawn(worker: &Rc<Worker>, stream: DetachedStream, peer: SocketAddr, port: Port) {
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        if let Ok((local, stream)) = stream.attach().and_then(|stream| Ok((stream.local_address()?, stream)))
        {
            let client = Rc::new(Client::new(&worker, peer, local, port));
            worker.add_client(client.clone());
            let (wire, session) = (Wire::new(stream, client.clone()), Session::new(client.clone()));
            Connection { wire, scanner: RequestScanner::default(), session, starved: true }.serve().await;
            client.close();
            worker.remove_client(client.id);
        }
        worker.shared.metrics.clients.dec();
    });
}

struct Connection {
    wire: Wire,
    scanner: RequestScanner,
    session: Session,
    /// Whether the buffered input is known to hold no whole request.
    starved: bool,
}

impl Connection {
    async fn serve(&mut self) {
        let client = self.session.client.clone();
        while let Some(request) = in_turns(&client, |context| self.poll_requests(context)).await {
            // Boxed, so that an idle client does not carry the state of every command it might run.
            Box::pin(self.run_alone(&client, request)).await;
        }
    }

    /// Forwards requests until one has to run alone, or until the connection is over.
    fn poll_requests(&mut self, context: &mut Context<'_>) -> Poll<Option<OwnedRequest>> {
        if self.session.client.shrink_requested.take() {
            self.wire.shrink();
            self.scanner.shrink();
        }
        let outcome = self.poll_rounds(context);
        self.wire.set_held_elsewhere(self.scanner.allocated_bytes());
        self.wire.account();
        if self.session.client.is_closed() { Poll::Ready(None) } else { outcome }
    }

    fn poll_rounds(&mut self, context: &mut Context<'_>) -> Poll<Option<OwnedRequest>> {
        for _ in 0..MAX_READS {
            self.wire.flush(context, self.starved);
            let Self { wire, scanner, session, starved } = self;
            let (mut stop, mut input) = (Stop::Starved, Input::Arrived);
            let expected_bytes = scanner.needed_bytes();
            let parse = |bytes: &[u8]| {
                let used;
                (used, stop) = dispatch(session, scanner, bytes);
                used
            };
            if *starved {
                input = wire.parse_more(context, expected_bytes, parse);
            } else {
                wire.parse_buffered(parse);
            }
            *starved = matches!(stop, Stop::Starved);

            let client = &session.client;
            client.wake_at_pending.set(0);
            match stop {
                Stop::Alone(request) => return Poll::Ready(Some(request)),
                Stop::Invalid(fault) => self.refuse(fault),
                Stop::Starved if scanner.needed_bytes() > client.limit_bytes.get() => {
                    let limit = units::Size(client.limit_bytes.get());
                    self.refuse(Fault::new(format!(
                        "ERR the request is larger than client_buffer_limit ({limit})"
                    )));
                }
                Stop::Starved if input == Input::Arrived => {}
                Stop::Starved => {
                    let replies = client.replies.borrow();
                    let finished =
                        input == Input::Ended && replies.pending() == 0 && replies.output.is_empty();
                    return if finished { Poll::Ready(None) } else { Poll::Pending };
                }
                Stop::Window | Stop::Output => {
                    wire.flush(context, false);
                    if matches!(stop, Stop::Window) {
                        client.wake_at_pending.set(client.window.get() / 2);
                        client.widen_window();
                    } else if client.replies.borrow().output.is_empty() {
                        continue;
                    }
                    wire.read_ahead(context);
                    return Poll::Pending;
                }
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Answers what came before, then `fault`, and closes.
    fn refuse(&mut self, fault: Fault) {
        self.session.worker.shared.metrics.protocol_errors.inc();
        self.session.client.answer(&fault.reply());
        self.finish();
    }

    fn finish(&mut self) {
        self.wire.stop_reading();
        (self.scanner, self.starved) = (RequestScanner::default(), true);
    }

    /// Runs a request once the client's earlier ones are answered, and before any later one starts.
    ///
    /// The command is never cancelled, even if the client goes: it may be half-way between two groups.
    async fn run_alone(&mut self, client: &Rc<Client>, request: OwnedRequest) {
        let Self { wire, session, .. } = self;
        wire.set_held_elsewhere(request.allocated_bytes());
        let mut tend = |context: &mut Context<'_>| {
            wire.flush(context, client.is_blocked());
            wire.read_ahead(context);
            wire.account();
        };
        in_turns(client, |context| {
            if client.replies.borrow().pending() == 0 {
                return Poll::Ready(());
            }
            tend(context);
            if client.is_closed() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        if client.is_closed() {
            return;
        }

        client.defer_pushes();
        let skipped = std::mem::take(&mut session.skip_next_reply);
        let reply = {
            let mut running = std::pin::pin!(commands::run(session, request.view()));
            in_turns(client, |context| {
                loop {
                    let was_gone = client.is_gone();
                    if let Poll::Ready(outcome) = running.as_mut().poll(context) {
                        return Poll::Ready(flatten(outcome));
                    }
                    tend(context);
                    if was_gone == client.is_gone() {
                        return Poll::Pending;
                    }
                }
            })
            .await
        };
        // CLIENT REPLY ON is answered even when it is the command to be skipped.
        if !skipped || commands::is_reply_on(&request.view()) {
            client.answer(&reply);
        }
        client.release_pushes();
        if session.quitting {
            self.finish();
        }
    }
}

/// Polls `turn`, with the client able to wake this task between turns.
async fn in_turns<T>(client: &Client, mut turn: impl FnMut(&mut Context<'_>) -> Poll<T>) -> T {
    poll_fn(|context| {
        let waker = client.begin_turn();
        let outcome = turn(context);
        if outcome.is_pending() {
            client.end_turn(waker.unwrap_or_else(|| context.waker().clone()));
        }
        outcome
    })
    .await
}
