//! Choosing ports on loopback.

use std::collections::HashSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;

use anyhow::{Context, bail};
use slotway_link::{Address, listen};

/// Below the ports that systems give to outgoing connections, so that a port is likely to be free again when
/// the cluster resumes.
const RANGE: Range<u16> = 30_000..32_768;
const MAX_ATTEMPTS: usize = 1000;

/// Hands out each port at most once.
#[derive(Default)]
pub struct Ports {
    given: HashSet<u16>,
    avoided: HashSet<u16>,
    /// The UDP twins of the given ports. They keep an `up` that is starting at the same moment from choosing a
    /// port before its server has bound it.
    reservations: Vec<UdpSocket>,
}

impl Ports {
    /// Keeps [`Self::any`] away from these ports.
    pub fn avoid(&mut self, ports: impl IntoIterator<Item = u16>) {
        self.avoided.extend(ports);
    }

    /// The port that the user asked for with `flag`, where 0 means any.
    pub async fn exactly(&mut self, port: u16, flag: &str) -> anyhow::Result<u16> {
        if port == 0 {
            return self.any().await;
        }
        self.claim(port).await.with_context(|| format!("choose another port with {flag}"))
    }

    /// `port` if it is free, and otherwise another.
    pub async fn preferably(&mut self, port: u16) -> anyhow::Result<u16> {
        match self.claim(port).await {
            Ok(port) => Ok(port),
            Err(_) => self.any().await,
        }
    }

    pub async fn any(&mut self) -> anyhow::Result<u16> {
        for _ in 0..MAX_ATTEMPTS {
            let port = fastrand::u16(RANGE);
            if !self.avoided.contains(&port)
                && let Ok(reservation) = UdpSocket::bind((Ipv4Addr::LOCALHOST, port))
                && self.claim(port).await.is_ok()
            {
                self.reservations.push(reservation);
                return Ok(port);
            }
        }
        bail!("cannot find a free port between {} and {}", RANGE.start, RANGE.end)
    }

    async fn claim(&mut self, port: u16) -> anyhow::Result<u16> {
        if !self.given.insert(port) {
            bail!("port {port} is wanted twice");
        }
        // A port whose twin is taken is still good for TCP.
        self.reservations.extend(UdpSocket::bind((Ipv4Addr::LOCALHOST, port)));
        listen(&Address::loopback(port)).await?;
        Ok(port)
    }
}
