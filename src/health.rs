//! `health`, for a container that has no other program to ask with.

use std::time::Duration;

use anyhow::ensure;
use hyper::Request;
use slotway_link::http::{Client, Url};
use slotway_link::{Address, Connection};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    /// A proxy's or a data server's host:port, or a dashboard's http:// URL. It speaks no TLS
    #[arg(value_name = "ADDR|URL", env = "SLOTWAY_HEALTH", default_value = "127.0.0.1:19000")]
    target: String,
}

/// A server that asks for a password is alive. One that is loading its data is not yet.
pub async fn run(Arguments { target }: Arguments) -> anyhow::Result<()> {
    if target.starts_with("http://") {
        let request = Request::get("/healthz").body(Default::default())?;
        let status = Client::new(vec![target.parse::<Url>().map_err(anyhow::Error::msg)?], TIMEOUT)
            .send(request)
            .await?
            .status();
        ensure!(status.is_success(), "{target} answers {status}");
        return Ok(());
    }
    let mut connection = Connection::connect(&target.parse::<Address>()?, None, TIMEOUT).await?;
    match connection.call(&["PING"]).await {
        Err(error) if !error.has_code("NOAUTH") => Err(error.into()),
        _ => Ok(()),
    }
}
