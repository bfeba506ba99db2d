//! Answers for a server that cannot answer on this connection, because a script or too few replicas hold it up.

use std::rc::Rc;
use std::time::Duration;

use slotway_link::CallError;
use tokio::time::sleep;

use super::connection::Connection;
use super::durability::{MAX_WAIT, marker_channel, wait_ms};
use super::handshake::connect_aside;
use crate::base::fault::Fault;

/// How often a server is asked whether it is busy.
pub const ASK_INTERVAL: Duration = Duration::from_millis(10);
/// A script that ends sooner is not worth another socket.
const FIRST_ASK_AFTER: Duration = Duration::from_millis(100);

/// Tells the requests that wait behind a script that the server is busy, as Redis tells its other clients. The server
/// reads nothing more from the script's own socket, so it is asked on another. It runs until it is dropped.
///
/// A request is refused only with an answer that was asked for after it came, so never for a script that has ended.
pub async fn refuse_behind_script(connection: Rc<Connection>, silence: Duration) {
    sleep(FIRST_ASK_AFTER.saturating_sub(silence)).await;
    let mut aside = None;
    loop {
        sleep(ASK_INTERVAL).await;
        let chosen = connection.queue.borrow().refusable();
        if !chosen.contains(&true) {
            continue;
        }
        if aside.is_none() {
            aside = connect_aside(&connection).await.ok();
        }
        let Some(socket) = &mut aside else { continue };
        match socket.call(&["PING"]).await {
            Err(error) if error.has_code("BUSY") => {
                connection.context.thread.tally.tick();
                connection.queue.borrow_mut().refuse(&chosen, &Fault::new(error.to_string()));
            }
            Ok(_) | Err(CallError::Reply(_)) => {}
            Err(_) => aside = None,
        }
    }
}

/// Refuses writes until replicas confirm them again. Otherwise every batch would stall the connection's reads for as
/// long as the first did.
pub async fn refuse_writes_until_copied(connection: Rc<Connection>) {
    while await_copies(&connection).await.is_none() {
        sleep(MAX_WAIT).await;
    }
    connection.lacks_copies.set(false);
}

/// Asks the group's primary until it has its copies. `None` if it does not say.
async fn await_copies(connection: &Connection) -> Option<()> {
    let (context, mut aside) = (&connection.context, None);
    while connection.copies.get() > 0 && connection.is_owned.get() {
        let primary = context.gate.routes().primary(connection.group).cloned();
        let mut socket = match aside.take().filter(|(dialled, _)| *dialled == primary) {
            Some((_, socket)) => socket,
            None => connect_aside(connection).await.ok()?,
        };
        let (copies, timeout) = (connection.copies.get(), context.thread.config().backend_timeout.0);
        socket.set_timeout(timeout);
        socket.call(&[&b"PUBLISH"[..], &marker_channel(), b""]).await.ok()?;
        if socket.call(&["WAIT", &copies.to_string(), &wait_ms(timeout)]).await.ok()?.as_integer()?
            >= copies.into()
        {
            break;
        }
        aside = Some((primary, socket));
    }
    Some(())
}
