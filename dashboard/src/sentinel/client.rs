//! One client of the Sentinel port, and the commands that concern its connection.

use std::future::pending;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use slotway_link::{Secret, Stream};
use slotway_protocol::{Protocol, RequestLimits, RequestScanner, Value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast::Receiver;
use tokio::time::timeout;

use super::commands::{self, Outcome, ok, wrong_arity};
use super::describe::REDIS_VERSION;
use super::subscriptions::Subscriptions;
use super::{Message, Sentinel};
use crate::http::LocalCaller;
use crate::operations::auth::is_same_secret;

const LIMITS: RequestLimits =
    RequestLimits { max_bulk_bytes: 1024, max_arguments: 128, unauthenticated: false };
/// A client that takes nothing for this long is disconnected.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const READ_BYTES: usize = 1024;

struct Client<'a> {
    sentinel: &'a Sentinel,
    stream: Stream,
    id: i64,
    /// It is trusted once it has given the password, and never if the port has none.
    caller: LocalCaller,
    protocol: Protocol,
    name: Option<Vec<u8>>,
    subscriptions: Subscriptions,
    /// Present while there are subscriptions.
    messages: Option<Receiver<Message>>,
}

pub(super) async fn run(sentinel: &Sentinel, stream: Stream, address: IpAddr, id: i64) -> io::Result<()> {
    let (protocol, subscriptions) = Default::default();
    let caller = LocalCaller { address, is_trusted: false };
    let mut client =
        Client { sentinel, stream, id, caller, protocol, name: None, subscriptions, messages: None };
    let (mut scanner, mut input) = (RequestScanner::default(), Vec::new());
    loop {
        let words: Vec<_> = match scanner.scan(&input, &LIMITS) {
            Ok(Some(request)) => {
                let (words, consumed) = (request.args().map(<[u8]>::to_vec).collect(), request.consumed());
                input.drain(..consumed);
                words
            }
            Ok(None) => match client.read(&mut input).await? {
                true => continue,
                false => return Ok(()),
            },
            Err(error) => return client.send(&[Value::Error(format!("ERR {error}").into())]).await,
        };
        let Some((command, arguments)) = words.split_first() else { continue };
        match &*String::from_utf8_lossy(command).to_lowercase() {
            // A web page can make a browser send HTTP here, with commands in its body.
            "post" | "host:" => return Ok(()),
            "quit" => return client.send(&[ok()]).await,
            command => {
                let replies = client.execute(command, arguments).await;
                client.send(&replies).await?;
            }
        }
    }
}

impl Client<'_> {
    /// Waits for more input, delivering messages meanwhile. Returns whether the connection goes on.
    async fn read(&mut self, input: &mut Vec<u8>) -> io::Result<bool> {
        input.reserve(READ_BYTES);
        loop {
            let next_message = async {
                match &mut self.messages {
                    Some(messages) => messages.recv().await,
                    None => pending().await,
                }
            };
            let message = tokio::select! {
                count = self.stream.read_buf(input) => return Ok(count? > 0),
                message = next_message => message.map_err(io::Error::other)?,
            };
            self.send(&self.subscriptions.deliveries(&message.0, &message.1)).await?;
        }
    }

    async fn send(&mut self, replies: &[Value]) -> io::Result<()> {
        let mut output = Vec::new();
        replies.iter().for_each(|reply| reply.encode(&mut output, self.protocol));
        let sending = async {
            self.stream.write_all(&output).await?;
            self.stream.flush().await
        };
        timeout(WRITE_TIMEOUT, sending).await?
    }

    async fn execute(&mut self, command: &str, arguments: &[Vec<u8>]) -> Vec<Value> {
        let only_listens = self.protocol == Protocol::Resp2 && self.subscriptions.count() > 0;
        let outcome = match (command, arguments) {
            _ if self.must_log_in() && !matches!(command, "auth" | "hello") => {
                Err("NOAUTH Authentication required.".into())
            }
            ("subscribe" | "psubscribe", [_, ..]) | ("unsubscribe" | "punsubscribe", _) => {
                let confirmations = self.subscriptions.change(command, arguments);
                let messages = self.messages.take().unwrap_or_else(|| self.sentinel.messages.subscribe());
                self.messages = (self.subscriptions.count() > 0).then_some(messages);
                return confirmations;
            }
            ("ping", [] | [_]) if only_listens => {
                Ok(Value::Array(vec![Value::bulk("pong"), Value::Bulk(arguments.concat())]))
            }
            _ if only_listens => Err(format!(
                "ERR Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context"
            )),
            ("ping", []) => Ok(Value::Simple(b"PONG".into())),
            ("ping", [text]) => Ok(Value::bulk(text)),
            ("hello", _) => self.hello(arguments),
            ("auth", [user, password]) => self.authenticate(user, password),
            ("auth", [password]) if self.password().is_some() => self.authenticate(b"default", password),
            ("auth", [_]) => {
                Err("ERR AUTH <password> called without any password configured for the default \
                                  user. Are you sure your configuration is correct?"
                    .into())
            }
            ("client", [action, rest @ ..]) => {
                self.client(&String::from_utf8_lossy(action).to_lowercase(), rest)
            }
            ("info", _) => commands::info(self.sentinel, arguments).await,
            ("role", []) => commands::role(self.sentinel).await,
            ("sentinel", [_, ..]) => commands::sentinel(self.sentinel, self.caller, arguments).await,
            ("auth" | "client" | "ping" | "psubscribe" | "role" | "sentinel" | "subscribe", _) => {
                Err(wrong_arity(command))
            }
            _ => Err(format!(
                "ERR unknown command '{command}': this port speaks Sentinel's protocol, and data goes to a proxy"
            )),
        };
        vec![outcome.unwrap_or_else(|message| Value::Error(message.into()))]
    }

    fn hello(&mut self, arguments: &[Vec<u8>]) -> Outcome {
        let protocol = match arguments.first().map(Vec::as_slice) {
            None => self.protocol,
            Some(b"2") => Protocol::Resp2,
            Some(b"3") => Protocol::Resp3,
            Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        };
        let mut options = arguments.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match (&*option.to_ascii_lowercase(), rest) {
                (b"auth", [user, password, rest @ ..]) => self.authenticate(user, password).map(|_| rest)?,
                (b"setname", [name, rest @ ..]) => self.set_name(name).map(|_| rest)?,
                _ => {
                    return Err(format!(
                        "ERR Syntax error in HELLO option '{}'",
                        String::from_utf8_lossy(option)
                    ));
                }
            };
        }
        if self.must_log_in() {
            return Err(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
                        AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
                        protocol version at the same time"
                    .into(),
            );
        }
        self.protocol = protocol;
        let fields = [
            ("server", Value::bulk("redis")),
            ("version", Value::bulk(REDIS_VERSION)),
            ("proto", Value::Integer(protocol.number().into())),
            ("id", Value::Integer(self.id)),
            ("mode", Value::bulk("sentinel")),
            ("modules", Value::Array(Vec::new())),
        ];
        Ok(Value::Map(fields.map(|(name, value)| (Value::bulk(name), value)).into()))
    }

    fn client(&mut self, action: &str, arguments: &[Vec<u8>]) -> Outcome {
        match (action, arguments) {
            ("id", []) => Ok(Value::Integer(self.id)),
            ("getname", []) => Ok(self.name.clone().map_or(Value::Null, Value::Bulk)),
            ("setname", [name]) => self.set_name(name),
            ("setinfo", [_, _]) => Ok(ok()),
            // As on a Sentinel there are no keys, so there is nothing to track.
            ("tracking", [_, ..]) => Ok(ok()),
            ("id" | "getname" | "setname" | "setinfo" | "tracking", _) => {
                Err(wrong_arity(&format!("client|{action}")))
            }
            _ => Err(format!(
                "ERR unknown subcommand '{action}'. This port has ID, GETNAME, SETNAME, SETINFO and TRACKING."
            )),
        }
    }

    fn set_name(&mut self, name: &[u8]) -> Outcome {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err("ERR Client names cannot contain spaces, newlines or special characters.".into());
        }
        self.name = (!name.is_empty()).then(|| name.to_vec());
        Ok(ok())
    }

    fn password(&self) -> Option<Secret> {
        self.sentinel.instance.configs.borrow().sentinel_password.clone()
    }

    fn must_log_in(&self) -> bool {
        !self.caller.is_trusted && self.password().is_some()
    }

    /// As on a Sentinel without a password, the default user is then let in with any.
    fn authenticate(&mut self, user: &[u8], offered: &[u8]) -> Outcome {
        let password = self.password();
        let is_right =
            password.as_ref().is_none_or(|known| is_same_secret(known.expose().as_bytes(), offered));
        if user != b"default" || !is_right {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        self.caller.is_trusted = password.is_some();
        Ok(ok())
    }
}
