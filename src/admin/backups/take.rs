//! `backup`.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use indicatif::BinaryBytes;
use serde_json::json;
use sha2::{Digest, Sha256};
use slotway_link::http::Client;
use slotway_topology::SlotSet;
use slotway_topology::api::{self, BackupStart, Changed, PageRequest, Snapshot, Status};
use tokio::sync::Semaphore;

use super::manifest::{self, Manifest, Part};
use super::{Patience, verify};
use crate::admin::Target;
use crate::admin::progress::Meter;
use crate::output::{self, complain, list, say, table};

/// The groups take turns, so that no server waits long for its next page to be asked for.
const PAGES_AT_ONCE: usize = 16;
/// Ends the name of a file until every file is whole.
const UNFINISHED: &str = ".partial";

#[derive(clap::Args)]
pub struct Arguments {
    /// A folder that is empty or does not exist
    dir: PathBuf,
    /// Check the backup that is in the folder, with no cluster
    #[arg(long, conflicts_with = "dry_run")]
    verify: bool,
    /// Show what would be written, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Accepted, though a backup never asks
    #[arg(long, short, hide = true)]
    yes: bool,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Arguments { dir, verify, dry_run, patience, target, .. }: Arguments) -> anyhow::Result<()> {
    if verify {
        return verify::run(&dir);
    }
    let is_empty = match fs::read_dir(&dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => true,
        listed => listed.with_context(|| format!("cannot use {}", dir.display()))?.next().is_none(),
    };
    ensure!(is_empty, "{} is not empty, and a backup overwrites nothing", dir.display());
    if dry_run {
        return show_plan(&target.quick()?.get(api::STATUS_ROUTE).await?);
    }
    let (client, began) = (target.for_pages()?, Instant::now());
    let (manifest, frozen_ms) = patience.persist(async || attempt(&client, &dir).await).await?;
    let row = |part: &Part| {
        let (slots, bytes) = (SlotSet::of(&part.snapshot.slots).len(), BinaryBytes(part.bytes));
        [part.name.clone(), part.snapshot.server.clone(), slots.to_string(), bytes.to_string()]
    };
    table(["FILE", "FROM", "SLOTS", "BYTES"], manifest.files.iter().map(row));
    let (unix_ms, seconds) = (manifest.moment.unix_ms, began.elapsed().as_secs_f64());
    say(format_args!(
        "Backed up the cluster as of {} in {seconds:.1} s. Requests waited for {frozen_ms} ms.",
        output::time(unix_ms)
    ));
    output::answer(&json!({"unix_ms": unix_ms, "frozen_ms": frozen_ms, "files": manifest.files}))
}

fn show_plan(status: &Status) -> anyhow::Result<()> {
    let owners = Vec::from_iter(status.groups.iter().filter(|group| !group.slots.is_empty()));
    let used = |address: &str| status.servers.iter().find(|it| it.address == address)?.used_memory_bytes;
    let rows = owners.iter().map(|group| {
        let sources = list(group.replicas.iter().chain([&group.primary]));
        [file_name(&group.name), sources, list(used(&group.primary).map(BinaryBytes))]
    });
    table(["FILE", "FROM THE FIRST OF", "IN MEMORY"], rows);
    let files =
        owners.iter().map(|it| json!({"name": file_name(&it.name), "memory_bytes": used(&it.primary)}));
    output::answer(&json!({"files": Vec::from_iter(files)}))
}

fn file_name(group: &str) -> String {
    format!("{group}.rdb")
}

async fn attempt(client: &Client, dir: &Path) -> anyhow::Result<(Manifest, u64)> {
    let mut folder = Folder::create(dir)?;
    let BackupStart { id, moment, snapshots, frozen_ms } = client.post(api::BACKUPS_ROUTE, &()).await?;
    let path = api::transfer_path(api::BACKUP_ROUTE, &id);
    let stored = async {
        let manifest = Manifest { moment, files: fetch_all(client, &id, snapshots, &mut folder).await? };
        let mut file = folder.add(manifest::NAME)?;
        file.write(&manifest.encode()?)?;
        file.sync()?;
        folder.finish().map(|()| manifest)
    };
    let stored = stored.await;
    if stored.is_err() {
        let _ = client.delete::<Changed>(&path).await;
    } else if let Err(error) = client.post::<Changed>(&path, &()).await {
        complain(format_args!("warning: the backup is whole, but its metric does not show it: {error}"));
    }
    Ok((stored?, frozen_ms))
}

async fn fetch_all(
    client: &Client,
    id: &str,
    snapshots: Vec<Snapshot>,
    folder: &mut Folder<'_>,
) -> anyhow::Result<Vec<Part>> {
    let files = snapshots.iter().map(|snapshot| folder.add(&file_name(&snapshot.group)));
    let (files, route) =
        (files.collect::<Result<Vec<_>, _>>()?, api::transfer_path(api::BACKUP_PAGES_ROUTE, id));
    let (turns, meter) = (Semaphore::new(PAGES_AT_ONCE), Meter::new("backup", None));
    let fetches = snapshots.into_iter().zip(files).map(async |(snapshot, mut file)| {
        let (mut request, mut digest) =
            (PageRequest { group: snapshot.group.clone(), offset: 0 }, Sha256::new());
        loop {
            let _turn = turns.acquire().await?;
            let page = client.post_for_bytes(&route, &request).await?;
            if page.is_empty() {
                let (name, sha256) = (file_name(&snapshot.group), manifest::hex(digest));
                return anyhow::Ok((file, Part { name, bytes: request.offset, sha256, snapshot }));
            }
            file.write(&page)?;
            digest.update(&page);
            meter.add(page.len());
            request.offset += page.len() as u64;
        }
    });
    // Only at the end, since servers would wait meanwhile.
    try_join_all(fetches).await?.into_iter().map(|(file, part)| file.sync().map(|()| part)).collect()
}

/// Files that are removed again unless all are finished.
struct Folder<'a> {
    path: &'a Path,
    is_new: bool,
    names: Vec<String>,
}

struct Unfinished(File, PathBuf);

impl<'a> Folder<'a> {
    fn create(path: &'a Path) -> anyhow::Result<Self> {
        let is_new = !path.exists();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, is_new, names: Vec::new() })
    }

    fn unfinished(&self, name: &str) -> PathBuf {
        self.path.join(name.to_owned() + UNFINISHED)
    }

    fn add(&mut self, name: &str) -> anyhow::Result<Unfinished> {
        ensure!(!name.contains('/'), "the dashboard names a group that no file can be named after");
        let path = self.unfinished(name);
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        let file = file.with_context(|| format!("cannot create {}", path.display()))?;
        self.names.push(name.into());
        Ok(Unfinished(file, path))
    }

    /// Gives the files their names. The last one gets its own only when the others' are on the disk.
    fn finish(&mut self) -> anyhow::Result<()> {
        let sync = |path: &Path| File::open(path)?.sync_all();
        let rename = |name: &String| fs::rename(self.unfinished(name), self.path.join(name));
        let (last, others) = self.names.split_last().expect("there is a manifest");
        let finished = others.iter().try_for_each(rename).and_then(|()| sync(self.path));
        let finished = finished.and_then(|()| rename(last)).and_then(|()| sync(self.path));
        finished.with_context(|| format!("cannot finish {}", self.path.display()))?;
        // Its parent may be closed to this user.
        let _ = sync(&self.path.join(".."));
        (self.names, self.is_new) = (Vec::new(), false);
        Ok(())
    }
}

impl Drop for Folder<'_> {
    fn drop(&mut self) {
        for name in self.names.iter().rev() {
            let _ = fs::remove_file(self.unfinished(name)).or_else(|_| fs::remove_file(self.path.join(name)));
        }
        if self.is_new {
            let _ = fs::remove_dir(self.path);
        }
    }
}

impl Unfinished {
    fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.0.write_all(bytes).with_context(|| format!("cannot write {}", self.1.display()))
    }

    fn sync(self) -> anyhow::Result<()> {
        self.0.sync_all().with_context(|| format!("cannot write {}", self.1.display()))
    }
}
