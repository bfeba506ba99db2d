//! One client connection: its socket, its ordered replies and its session.

mod arrival;
mod connection;
mod dispatch;
mod handle;
mod laggards;
mod passport;
mod replies;
mod session;
mod wire;
mod writes;

pub use arrival::{Arrival, assign};
pub use handle::{Client, Limit, Port, Unblock};
pub use laggards::Laggards;
pub use passport::Passport;
pub use replies::Ticket;
pub use session::Session;
use writes::Writes;
