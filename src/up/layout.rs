//! What `up` remembers about its folder: the shape of the cluster and the data servers' ports.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use slotway_link::Address;

use super::ports::Ports;
use super::{Arguments, Backend};
use crate::output::say;

const FILE_NAME: &str = "up.json";
const FORMAT: u32 = 1;
const DEFAULT_GROUPS: u8 = 3;
const DEFAULT_REPLICAS: u8 = 1;

#[derive(Serialize, Deserialize)]
pub struct Layout {
    format: u32,
    pub backend: Backend,
    groups: u8,
    pub replicas: u8,
    /// In the order that `create` takes them.
    pub servers: Vec<Server>,
}

#[derive(Serialize, Deserialize)]
pub struct Server {
    /// Names the server's folder and log. It says nothing of its role, which can change.
    pub name: String,
    pub port: u16,
    /// The port that the dashboard's store may still list, while the server is being given a new one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    former_port: Option<u16>,
}

/// The dashboard's store in an `up` folder.
pub fn store_folder(folder: &Path) -> PathBuf {
    folder.join("store")
}

impl Layout {
    /// The layout that the folder has, or else the one that the arguments ask for, without servers yet.
    pub fn load(arguments: &Arguments) -> anyhow::Result<Self> {
        let path = arguments.dir.join(FILE_NAME);
        let saved = Self::read(&path).with_context(|| format!("cannot use {}", path.display()))?;
        let Some(layout) = saved else {
            let backend = arguments.backend.unwrap_or(Backend::Node);
            let groups = arguments.groups.unwrap_or(DEFAULT_GROUPS);
            let replicas = arguments.replicas.unwrap_or(DEFAULT_REPLICAS);
            let store = store_folder(&arguments.dir);
            ensure!(!store.exists(), "{} was not made by `slotway up`: use another --dir", store.display());
            return Ok(Self { format: FORMAT, backend, groups, replicas, servers: Vec::new() });
        };
        let Self { backend, groups, replicas, .. } = layout;
        ensure!(
            arguments.backend.is_none_or(|asked| asked == backend)
                && arguments.groups.is_none_or(|asked| asked == groups)
                && arguments.replicas.is_none_or(|asked| asked == replicas),
            "{} holds a cluster made with --backend {} --groups {groups} --replicas {replicas}: leave those \
             flags out to resume it, or use another --dir",
            arguments.dir.display(),
            backend.name(),
        );
        Ok(layout)
    }

    fn read(path: &Path) -> anyhow::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let Versioned { format } = serde_json::from_slice(&bytes)?;
        if format > FORMAT {
            bail!("it has format {format} and this Slotway reads up to {FORMAT}: run a newer Slotway");
        }
        Ok(Some(serde_json::from_slice(&bytes)?))
    }

    /// Gives every server a port that is free now, and saves the layout.
    ///
    /// A server whose port is taken gets another, and the store is told before the dashboard starts: it must
    /// never mistake whatever listens on the old port for one of its servers.
    pub async fn place_servers(&mut self, folder: &Path, ports: &mut Ports) -> anyhow::Result<()> {
        self.finish_moves(folder).await?;
        for server in &mut self.servers {
            let port = ports.preferably(server.port).await?;
            if port != server.port {
                say(format_args!("Port {} is taken, so {} moves to {port}.", server.port, server.name));
                server.former_port = Some(std::mem::replace(&mut server.port, port));
            }
        }
        while self.servers.len() < usize::from(self.groups) * (usize::from(self.replicas) + 1) {
            let name = format!("server-{}", self.servers.len() + 1);
            self.servers.push(Server { name, port: ports.any().await?, former_port: None });
        }
        self.save(folder)?;
        self.finish_moves(folder).await
    }

    /// Can be repeated after a crash, because a new port is never another server's former one.
    async fn finish_moves(&mut self, folder: &Path) -> anyhow::Result<()> {
        let address = |port| Address::loopback(port).to_string();
        let moved = |server: &mut Server| Some((address(server.former_port.take()?), address(server.port)));
        let moves: HashMap<_, _> = self.servers.iter_mut().filter_map(moved).collect();
        if moves.is_empty() {
            return Ok(());
        }
        slotway_dashboard::readdress(&store_folder(folder), &moves).await?;
        self.save(folder)
    }

    fn save(&self, folder: &Path) -> anyhow::Result<()> {
        let (path, unfinished) = (folder.join(FILE_NAME), folder.join("up.unfinished"));
        let write = || {
            let mut file = File::create(&unfinished)?;
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.sync_all()?;
            fs::rename(&unfinished, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
