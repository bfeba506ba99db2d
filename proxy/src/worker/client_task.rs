//! The task that serves one client.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Once;
use std::task::{Context, Poll};

use slotway_link::{Stream, units};
use slotway_protocol::{OwnedRequest, Request, RequestScanner};
use tokio::sync::oneshot;
use tokio::time::{Sleep, sleep_until};

use super::snapshot::{Departure, HandedOverClient, SessionSnapshot, Successor};
use super::socket::{Input, MAX_READS, Socket};
use crate::base::buffer::continue_later;
use crate::base::fault::{Fault, flatten};
use crate::client::Client;
use crate::commands;
use crate::execute::fast_path::{Stop, dispatch};
use crate::execute::slow_path;
use crate::session::Session;

pub(super) struct ClientTask {
    socket: Socket,
    scanner: RequestScanner,
    session: Session,
    successor: Rc<RefCell<Option<Successor>>>,
    /// Whether the buffered input is known to hold no whole request.
    starved: bool,
    /// Ends the wait of a request that is held.
    hold: Option<Pin<Box<Sleep>>>,
}

/// What a connection does next.
enum Step {
    Forward,
    SlowPath(OwnedRequest),
    /// The proxy is stopping, and this is a good moment.
    Depart,
    End,
}

impl ClientTask {
    pub(super) fn new(
        stream: Stream,
        session: Session,
        successor: Rc<RefCell<Option<Successor>>>,
    ) -> Box<Self> {
        let socket = Socket::new(stream, session.client.clone());
        Box::new(Self {
            socket,
            scanner: RequestScanner::default(),
            session,
            successor,
            starved: true,
            hold: None,
        })
    }

    /// See [`SessionSnapshot::resume`].
    pub(super) async fn resume(
        &mut self,
        snapshot: SessionSnapshot,
        input: &[u8],
        last_messages: Option<oneshot::Receiver<Vec<u8>>>,
    ) -> bool {
        self.socket.unread(input);
        self.starved = false;
        snapshot.resume(&mut self.session, last_messages).await
    }

    pub(super) async fn serve(mut self: Box<Self>) {
        let (client, mut step) = (self.session.client.clone(), Step::Forward);
        loop {
            // The rarer steps are boxed, so that an idle client does not carry their state.
            step = match step {
                Step::Forward => in_turns(&client, |context| self.poll_requests(context)).await,
                Step::SlowPath(request) => Box::pin(self.run_slowly(&client, request)).await,
                Step::Depart => return Box::pin(self.depart(&client)).await,
                Step::End => return,
            };
        }
    }

    /// Forwards requests until one has to take the slow path, or until the connection is over.
    fn poll_requests(&mut self, context: &mut Context<'_>) -> Poll<Step> {
        if self.session.client.shrink_requested.take() {
            self.socket.shrink();
            self.scanner.shrink();
        }
        if let Some(request) = self.session.client.repeated.take() {
            return Poll::Ready(Step::SlowPath(*request));
        }
        let outcome = self.poll_rounds(context);
        self.socket.set_held_elsewhere(self.scanner.allocated_bytes());
        self.socket.account();
        if self.session.client.is_closed() { Poll::Ready(Step::End) } else { outcome }
    }

    fn poll_rounds(&mut self, context: &mut Context<'_>) -> Poll<Step> {
        for _ in 0..MAX_READS {
            self.socket.flush(context, self.starved);
            let Self { socket, scanner, session, starved, .. } = self;
            let (mut stop, mut input) = (Stop::Starved, Input::Arrived);
            let expected_bytes = scanner.needed_bytes();
            let parse = |bytes: &[u8]| {
                let used;
                (used, stop) = dispatch(session, scanner, bytes);
                used
            };
            if *starved {
                input = socket.parse_more(context, expected_bytes, parse);
            } else {
                socket.parse_buffered(parse);
            }
            *starved = matches!(stop, Stop::Starved);

            if self.session.client.clients.are_leaving() && self.may_depart(&stop) {
                return Poll::Ready(Step::Depart);
            }
            let Self { socket, scanner, hold, session: Session { client, .. }, .. } = self;
            client.wake_at_pending.set(0);
            match stop {
                Stop::SlowPath(request) if is_http(&request.view()) => return Poll::Ready(self.drop_http()),
                Stop::SlowPath(request) => return Poll::Ready(Step::SlowPath(request)),
                Stop::Large(length) => {
                    let request = OwnedRequest::from_wire(socket.take_input(length));
                    return Poll::Ready(Step::SlowPath(request.expect("it was just scanned")));
                }
                Stop::Invalid(fault) => self.refuse(fault),
                Stop::Starved if scanner.needed_bytes() > client.limit_bytes.get() => {
                    let limit = units::Size(client.limit_bytes.get());
                    self.refuse(Fault::new(format!(
                        "ERR the request is larger than client_buffer_limit ({limit})"
                    )));
                }
                Stop::Starved
                    if scanner.needed_bytes() > 0
                        && let Some(fault) =
                            client.tenant().and_then(|it| it.refuse_size(scanner.needed_bytes())) =>
                {
                    self.refuse(fault)
                }
                Stop::Held(until) => {
                    socket.flush(context, true);
                    let timer = hold.get_or_insert_with(|| Box::pin(sleep_until(until.into())));
                    timer.as_mut().reset(until.into());
                    if timer.as_mut().poll(context).is_pending() {
                        socket.read_ahead(context);
                        return Poll::Pending;
                    }
                }
                Stop::Starved if input == Input::Arrived => {}
                Stop::Starved => {
                    client.wait.set(None);
                    let finished = input == Input::Ended && socket.owes_nothing();
                    return if finished { Poll::Ready(Step::End) } else { Poll::Pending };
                }
                Stop::Window | Stop::Output => {
                    socket.flush(context, false);
                    if matches!(stop, Stop::Window) {
                        client.wake_at_pending.set(client.window.get() / 2);
                        client.widen_window();
                    } else if client.replies.borrow().output.is_empty() {
                        continue;
                    }
                    socket.read_ahead(context);
                    return Poll::Pending;
                }
            }
        }
        continue_later(context);
        Poll::Pending
    }

    /// Answers what came before, then `fault`, and closes.
    fn refuse(&mut self, fault: Fault) {
        self.session.process().metrics.protocol_errors.inc();
        self.session.client.answer(&fault.reply());
        self.finish();
    }

    /// A web page can make a browser send a request here, with commands as its body.
    #[cold]
    fn drop_http(&self) -> Step {
        static WARNING: Once = Once::new();
        let client = &self.session.client;
        WARNING.call_once(
            || tracing::warn!(client = %client.peer, "dropped an HTTP request; no more are logged"),
        );
        client.thread.process.metrics.protocol_errors.inc();
        Step::End
    }

    /// Where this client goes when the proxy stops, unless it has to be closed.
    fn successor(&self) -> Option<Successor> {
        self.successor
            .borrow()
            .clone()
            .filter(|it| self.socket.is_portable() && SessionSnapshot::tells_all(&self.session, it))
    }

    #[cold]
    fn may_depart(&self, stop: &Stop) -> bool {
        match stop {
            Stop::SlowPath(_) | Stop::Large(_) | Stop::Invalid(_) => false,
            _ if self.successor().is_some() => true,
            _ => self.starved && self.session.is_at_rest() && self.socket.is_between_requests(),
        }
    }

    /// Starts no more requests. Once the others are answered, the client is handed over or closed.
    async fn depart(mut self: Box<Self>, client: &Client) {
        client.wake_at_pending.set(0);
        let is_subscriber = client.profile.borrow().is_subscriber();
        if is_subscriber && self.successor().is_some() {
            self.session.subscriptions().prepare_to_leave().await;
        }
        in_turns(client, |context| {
            self.socket.flush(context, true);
            self.socket.read_ahead(context);
            self.socket.account();
            // A subscriber may never be without output, so that goes with it.
            let may_move =
                is_subscriber && client.replies.borrow().pending() == 0 && self.successor().is_some();
            if client.is_closed() || may_move || self.socket.owes_nothing() {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
        match self.successor() {
            _ if client.is_closed() => {}
            None => self.socket.close_gently().await,
            Some(successor) => self.hand_over(client, successor).await,
        }
    }

    async fn hand_over(self: Box<Self>, client: &Client, Successor { departures, .. }: Successor) {
        let Self { socket, mut session, .. } = *self;
        let (Ok((stream, input)), snapshot) = (socket.into_parts(), SessionSnapshot::of(&session)) else {
            return;
        };
        let is_subscriber = snapshot.is_subscriber();
        if !is_subscriber {
            // What is redirected to it is then looked for on the other proxy.
            client.close();
        }
        let departure = Departure::Client(Box::new(HandedOverClient { stream, snapshot, input }));
        if departures.send(departure).await.is_ok() && is_subscriber {
            session.subscriptions().until_marked().await;
            let bytes = (!client.is_closed()).then(|| client.replies.borrow_mut().output.take_all());
            client.close();
            let _ = departures.send(Departure::LastMessages { client: client.id, bytes }).await;
        }
    }

    fn finish(&mut self) {
        self.socket.stop_reading();
        (self.scanner, self.starved) = (RequestScanner::default(), true);
    }

    /// Runs a request once the client's earlier ones are answered, and before any later one starts.
    ///
    /// The command is never cancelled, even if the client goes: it may be half-way between two groups.
    async fn run_slowly(&mut self, client: &Rc<Client>, request: OwnedRequest) -> Step {
        let Self { socket, session, .. } = self;
        socket.set_held_elsewhere(request.allocated_bytes());
        let mut tend = |context: &mut Context<'_>| {
            socket.flush(context, client.is_waiting());
            socket.read_ahead(context);
            socket.account();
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
            return Step::End;
        }

        if let Some(earlier) = client.repeated.take() {
            socket.unread(request.view().bytes());
            self.starved = false;
            return Step::SlowPath(*earlier);
        }

        client.defer_pushes();
        let skipped = std::mem::take(&mut session.skip_next_reply);
        let reply = {
            let mut running = std::pin::pin!(slow_path::run(session, request.view()));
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
        client.thread.tally.tick();
        client.active_at.set(client.thread.now_seconds());
        if let Some(rest) = client.unfinished.take().filter(|_| self.successor().is_some()) {
            self.socket.unread(&rest);
            self.session.skip_next_reply = skipped;
            return Step::Depart;
        }
        // CLIENT REPLY ON is answered even when it is the command to be skipped.
        if !skipped || commands::is_reply_on(&request.view()) {
            client.answer(&reply);
        }
        client.release_pushes();
        if self.session.quitting {
            self.finish();
        }
        Step::Forward
    }
}

/// As in Redis: every browser's request has a `Host` header before its body.
fn is_http(request: &Request<'_>) -> bool {
    request.arg_is(0, "post") || request.arg_is(0, "host:")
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
