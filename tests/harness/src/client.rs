//! A blocking RESP client that never retries.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use slotway_protocol::{Protocol, ReplyScanner, Value, encode};

use crate::expected::assert_answer;
use crate::tls::{Trust, Wire};
use crate::{Any, Expected, PATIENCE, ToCommand, show_command, wait_until};

const READ_BYTES: usize = 64 * 1024;

/// One connection. Commands are lines (`"SET k 'a b'"`), arrays (`["GET", &key]`) or [`args!`](crate::args).
pub struct Client {
    stream: Wire,
    input: Vec<u8>,
    /// How much of `input` has been handed out.
    taken: usize,
    scanner: ReplyScanner,
    /// RESP3 pushes that arrived while a reply was awaited.
    pushes: VecDeque<Value>,
}

impl Client {
    /// Connects to `host:port`, in RESP2.
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::try_connect(address).unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"))
    }

    /// [`Self::connect`] that may fail.
    pub fn try_connect(address: &str) -> io::Result<Self> {
        Wire::connect(address, None).map(Self::over)
    }

    /// [`Self::connect`] with TLS.
    #[track_caller]
    pub fn connect_tls(address: &str, trust: &Trust) -> Self {
        Self::try_connect_tls(address, trust).unwrap_or_else(|error| panic!("no TLS with {address}: {error}"))
    }

    /// [`Self::connect_tls`] that may fail. A server's objection to the client shows only at the first call.
    pub fn try_connect_tls(address: &str, trust: &Trust) -> io::Result<Self> {
        Wire::connect(address, Some(trust)).map(Self::over)
    }

    fn over(stream: Wire) -> Self {
        Self { stream, input: Vec::new(), taken: 0, scanner: ReplyScanner::default(), pushes: [].into() }
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        self.expect("HELLO 3", Any);
        self
    }

    /// Switches to RESP3 if `protocol` says so.
    #[track_caller]
    pub fn speaking(self, protocol: Protocol) -> Self {
        if protocol == Protocol::Resp3 { self.resp3() } else { self }
    }

    /// Sends a command and returns its reply. RESP3 pushes are kept for [`Self::push`].
    #[track_caller]
    pub fn call(&mut self, command: impl ToCommand) -> Value {
        match self.try_call(&command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {:.200}: {error}", show_command(&command.to_command())),
        }
    }

    /// [`Self::call`] on a connection that may break.
    pub fn try_call(&mut self, command: impl ToCommand) -> io::Result<Value> {
        self.stream.write_all(&encode_all([command]))?;
        self.try_reply()
    }

    /// Asserts a command's reply: `expect("MGET a b", ("1", Null))`. See [`Expected`].
    #[track_caller]
    pub fn expect(&mut self, command: impl ToCommand, expected: impl Expected) {
        let args = command.to_command();
        let reply = self.call(&args);
        if !expected.matches(&reply) {
            assert_answer(&show_command(&args), &reply, expected);
        }
    }

    /// Asserts that a command answers OK.
    #[track_caller]
    pub fn ok(&mut self, command: impl ToCommand) {
        self.expect(command, "OK");
    }

    /// Repeats a command until its reply matches.
    #[track_caller]
    pub fn eventually(&mut self, command: impl ToCommand, expected: impl Expected) {
        let what = format!("{} to answer {expected:?}", show_command(&command.to_command()));
        wait_until(&what, || expected.matches(&self.call(&command)));
    }

    /// The reply to a command that answers with an integer.
    #[track_caller]
    pub fn integer(&mut self, command: impl ToCommand) -> i64 {
        let reply = self.call(command);
        let Some(number) = reply.as_integer() else { panic!("expected an integer, got {reply:?}") };
        number
    }

    /// The reply to a command that answers with a string.
    #[track_caller]
    pub fn text(&mut self, command: impl ToCommand) -> String {
        let reply = self.call(command);
        let Some(bytes) = reply.as_bytes() else { panic!("expected a string, got {reply:?}") };
        String::from_utf8_lossy(bytes).into_owned()
    }

    /// One field of INFO, from any section.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        let info = self.text("INFO all");
        info.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    /// Writes all the commands at once, then reads their replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item: ToCommand>) -> Vec<Value> {
        let mut count = 0;
        self.send_all(commands.into_iter().inspect(|_| count += 1));
        (0..count).map(|_| self.try_reply().expect("reading a pipeline's replies")).collect()
    }

    /// Sends a command without reading.
    #[track_caller]
    pub fn send(&mut self, command: impl ToCommand) {
        self.send_all([command]);
    }

    /// Sends commands in one write, without reading.
    #[track_caller]
    pub fn send_all(&mut self, commands: impl IntoIterator<Item: ToCommand>) {
        self.send_raw(encode_all(commands));
    }

    /// [`Self::send_all`] on a connection that may break.
    pub fn try_send_all(&mut self, commands: impl IntoIterator<Item: ToCommand>) -> io::Result<()> {
        self.stream.write_all(&encode_all(commands))
    }

    /// Sends bytes as they are.
    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.write_all(bytes.as_ref()).expect("writing to the server");
    }

    /// The next reply or push on the wire.
    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("reading a reply")
    }

    /// [`Self::read`] on a connection that may break.
    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::decode(self.next_frame()?).map_err(io::Error::other)
    }

    /// The next reply or push, as the bytes it arrived in.
    #[track_caller]
    pub fn read_raw(&mut self) -> Vec<u8> {
        self.next_frame().expect("reading a reply").to_vec()
    }

    /// The oldest push that [`Self::call`] set aside, or else the next thing on the wire.
    #[track_caller]
    pub fn push(&mut self) -> Value {
        match self.pushes.pop_front() {
            Some(push) => push,
            None => self.read(),
        }
    }

    /// All the pushes that [`Self::call`] set aside.
    pub fn take_pushes(&mut self) -> Vec<Value> {
        self.pushes.drain(..).collect()
    }

    /// Asserts what [`Self::push`] returns: a message, or the reply to an earlier [`Self::send`].
    #[track_caller]
    pub fn expect_next(&mut self, expected: impl Expected) {
        assert_answer("the next reply", &self.push(), expected);
    }

    /// Asserts that nothing arrives for `duration`. A slow machine can make this pass wrongly but not fail.
    #[track_caller]
    pub fn expect_silence(&mut self, duration: Duration) {
        assert_eq!(self.pushes.front(), None, "expected silence");
        self.stream.socket.set_read_timeout(Some(duration)).expect("setting a timeout");
        let outcome = self.try_read();
        assert!(outcome.as_ref().is_err_and(is_timeout), "expected silence, got {outcome:?}");
        self.stream.socket.set_read_timeout(Some(PATIENCE)).expect("setting a timeout");
    }

    /// Asserts that the server closes the connection with nothing more to say.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.read_until_closed(), [], "expected the connection to close");
    }

    /// Every whole reply that arrives before the server closes the connection.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<Value> {
        let mut replies = Vec::new();
        loop {
            match self.try_read() {
                Ok(reply) => replies.push(reply),
                Err(error)
                    if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) =>
                {
                    return replies;
                }
                Err(error) => panic!("expected the connection to close: {error}"),
            }
        }
    }

    /// The socket, to shut down, to clone for another thread or to give other timeouts.
    pub fn stream(&self) -> &TcpStream {
        &self.stream.socket
    }

    fn try_reply(&mut self) -> io::Result<Value> {
        loop {
            match self.try_read()? {
                push @ Value::Push(_) => self.pushes.push_back(push),
                reply => return Ok(reply),
            }
        }
    }

    fn next_frame(&mut self) -> io::Result<&[u8]> {
        loop {
            if let Some(length) = self.scanner.scan(&self.input[self.taken..]).map_err(io::Error::other)? {
                self.taken += length;
                return Ok(&self.input[self.taken - length..self.taken]);
            }
            self.input.drain(..std::mem::take(&mut self.taken));
            let mut chunk = [0; READ_BYTES];
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
                Ok(length) => self.input.extend_from_slice(&chunk[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if is_timeout(&error) => return Err(ErrorKind::TimedOut.into()),
                Err(error) => return Err(error),
            }
        }
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

fn encode_all(commands: impl IntoIterator<Item: ToCommand>) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.into_iter().for_each(|command| encode::command(&mut bytes, &command.to_command()));
    bytes
}
