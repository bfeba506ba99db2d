//! The connections to one of the servers that are being compared.

use std::io;

use slotway_harness::{Client, Protocol, Value};
use slotway_protocol::command::CommandId;
use slotway_workload::{Connection, Step};

const MARKER: &str = "end of replies";
/// Far more than a scan of the templates' few thousand elements takes.
const MAX_SCAN_CALLS: usize = 10_000;

/// A connection on which messages arrive.
#[derive(Clone, Copy, Debug)]
pub enum Feed {
    Messages,
    KeyspaceEvents,
}

pub struct Side {
    pub name: String,
    /// The reply to the last DUMP or FUNCTION DUMP.
    pub payload: Vec<u8>,
    main: Client,
    rival: Client,
    subscriber: Client,
    events: Client,
}

impl Side {
    /// Deals the connections out to `addresses` in turn, and removes what an earlier run left.
    pub fn connect(name: &str, addresses: &[String], protocol: Protocol, follows_events: bool) -> Self {
        let [mut main, rival, subscriber, mut events] = std::array::from_fn(|turn| {
            Client::connect(&addresses[turn % addresses.len()]).speaking(protocol)
        });
        for command in ["FLUSHALL", "SCRIPT FLUSH", "FUNCTION FLUSH"] {
            main.ok(command);
        }
        if follows_events {
            main.ok("CONFIG SET notify-keyspace-events KEA");
            events.send("PSUBSCRIBE __key*");
            events.expect_next(("psubscribe", "__key*", 1));
        }
        Self { name: name.to_owned(), payload: Vec::new(), main, rival, subscriber, events }
    }

    /// Ends the subscriptions, so that the next run does not count them.
    pub fn unsubscribe(&mut self) {
        for client in [&mut self.subscriber, &mut self.events] {
            client.send("RESET");
            let _ = until_marker(client);
        }
    }

    /// Sends steps of one connection in one write.
    pub fn send(&mut self, steps: &[Step], payload: &[u8]) {
        self.client(steps[0].connection).send_all(steps.iter().map(|step| step.args_with(payload)));
    }

    /// The reply to a step that was sent. A scan is followed to its end, and the subscriber's replies come
    /// as a list.
    pub fn receive(&mut self, step: &Step) -> io::Result<Value> {
        let client = self.client(step.connection);
        if step.connection == Connection::Subscriber {
            return until_marker(client).map(Value::Array);
        }
        let reply = client.try_read()?;
        if let Some(cursor_at) = cursor_position(step) {
            return finish_scan(client, step.args.clone(), cursor_at, reply);
        }
        if step.is_dump() {
            self.payload = reply.as_bytes().unwrap_or_default().to_vec();
        }
        Ok(reply)
    }

    /// The messages that have arrived. A proxy may answer PING before it has passed a message on, so at
    /// least `due` are waited for.
    pub fn drain(&mut self, feed: Feed, due: usize) -> io::Result<Vec<Value>> {
        let client = match feed {
            Feed::Messages => &mut self.subscriber,
            Feed::KeyspaceEvents => &mut self.events,
        };
        let mut messages = (0..due).map(|_| client.try_read()).collect::<io::Result<Vec<_>>>()?;
        messages.extend(until_marker(client)?);
        Ok(messages)
    }

    fn client(&mut self, connection: Connection) -> &mut Client {
        match connection {
            Connection::Main => &mut self.main,
            Connection::Rival => &mut self.rival,
            Connection::Subscriber => &mut self.subscriber,
        }
    }
}

/// Where the cursor is, if `step` is a scan.
pub fn cursor_position(step: &Step) -> Option<usize> {
    match step.command()?.id {
        CommandId::Scan => Some(1),
        CommandId::Hscan | CommandId::Sscan | CommandId::Zscan => Some(2),
        _ => None,
    }
}

fn finish_scan(
    client: &mut Client,
    mut args: Vec<Vec<u8>>,
    cursor_at: usize,
    mut reply: Value,
) -> io::Result<Value> {
    let mut all = Vec::new();
    for _ in 0..MAX_SCAN_CALLS {
        let Some([Value::Bulk(cursor), Value::Array(found)]) = reply.as_array() else { return Ok(reply) };
        all.extend_from_slice(found);
        if cursor == b"0" {
            return Ok(Value::Array(vec![Value::bulk(cursor), Value::Array(all)]));
        }
        args[cursor_at].clone_from(cursor);
        reply = client.try_call(&args)?;
    }
    Err(io::Error::other("the scan does not end"))
}

/// All that arrives before the answer to a PING, which is allowed with or without subscriptions.
fn until_marker(client: &mut Client) -> io::Result<Vec<Value>> {
    client.send(["PING", MARKER]);
    let mut frames = Vec::new();
    loop {
        let frame = client.try_read()?;
        if frame.as_array().and_then(<[Value]>::last).unwrap_or(&frame).as_str() == Some(MARKER) {
            return Ok(frames);
        }
        frames.push(frame);
    }
}
