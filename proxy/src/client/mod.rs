//! One client connection: its socket, its ordered replies and its session.

mod connection;
mod dispatch;
mod handle;
mod laggards;
mod replies;
mod session;
mod wire;
mod writes;

pub use connection::spawn;
pub use handle::{Client, Limit, Port, Unblock};
pub use laggards::Laggards;
pub use replies::Ticket;
pub use session::Session;
