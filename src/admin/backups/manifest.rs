//! The file that makes a folder a backup. It is written last.
//!
//! It is JSON: `format`, `backup` with all that it says, and `sha256`, the digest of `backup` as compact JSON with its
//! keys in order.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use slotway_topology::api::{Moment, Snapshot};
use slotway_topology::{Colocation, SlotSet};

pub(super) const NAME: &str = "manifest.json";
/// The format that is written, and the newest that can be read.
const FORMAT: u64 = 1;
/// Twice what the scripts of a cluster can come to.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    #[serde(flatten)]
    pub moment: Moment,
    pub files: Vec<Part>,
}

/// One group's RDB file.
#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    pub name: String,
    pub bytes: u64,
    pub sha256: String,
    #[serde(flatten)]
    pub snapshot: Snapshot,
}

pub(super) fn hex(digest: Sha256) -> String {
    format!("{:x}", digest.finalize())
}

fn digest(backup: &Value) -> String {
    let mut ordered = backup.clone();
    ordered.sort_all_objects();
    hex(Sha256::new_with_prefix(ordered.to_string()))
}

impl Manifest {
    pub(super) fn encode(&self) -> anyhow::Result<Vec<u8>> {
        let backup = serde_json::to_value(self)?;
        Ok(serde_json::to_vec_pretty(
            &json!({"format": FORMAT, "sha256": digest(&backup), "backup": backup}),
        )?)
    }

    /// Reads the manifest of `folder`, and makes sure that the files are there and of the right sizes.
    pub(super) fn read(folder: &Path) -> anyhow::Result<Self> {
        let (path, mut text) = (folder.join(NAME), Vec::new());
        let read = File::open(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut text));
        read.with_context(|| {
            format!("{} is not a finished backup: cannot read its {NAME}", folder.display())
        })?;
        let manifest = Self::decode(&text).with_context(|| path.display().to_string())?;
        for part in &manifest.files {
            let path = part.path(folder);
            let found = fs::symlink_metadata(&path).with_context(|| path.display().to_string())?;
            ensure!(found.is_file(), "{} is not an ordinary file", path.display());
            let (bytes, wanted) = (found.len(), part.bytes);
            ensure!(bytes == wanted, "{} has {bytes} bytes, and was written with {wanted}", path.display());
        }
        Ok(manifest)
    }

    fn decode(text: &[u8]) -> anyhow::Result<Self> {
        let mut outer: Value = serde_json::from_slice(text).context("it is damaged")?;
        match outer.get("format").and_then(Value::as_u64) {
            Some(FORMAT) => {}
            Some(newer @ 2..) => {
                bail!("it has format {newer}, and this release reads up to {FORMAT}: upgrade")
            }
            _ => bail!("it is not the manifest of a backup"),
        }
        let backup = outer["backup"].take();
        ensure!(outer["sha256"] == digest(&backup), "it has been altered: its checksum does not match");
        let manifest: Self = serde_json::from_value(backup).context("it is damaged")?;
        let mut slots = SlotSet::default();
        for Part { name, snapshot, .. } in &manifest.files {
            let is_plain = !name.starts_with('.') && !name.is_empty() && !name.contains(['/', '\0']);
            ensure!(is_plain, "it names the file {name:?}, which is not in its folder");
            let own = SlotSet::of(&snapshot.slots);
            ensure!(slots.within(&own).is_empty(), "it gives the slots of {name} to another file too");
            slots = slots.with(&own);
        }
        manifest.rules().map(|_| manifest)
    }

    pub(super) fn rules(&self) -> anyhow::Result<Colocation> {
        Colocation::try_from(self.moment.rules.clone()).map_err(|cause| anyhow!(cause))
    }
}

impl Part {
    pub(super) fn path(&self, folder: &Path) -> PathBuf {
        folder.join(&self.name)
    }

    /// `digest` has taken in the whole file.
    pub(super) fn require_unaltered(&self, folder: &Path, digest: Sha256) -> anyhow::Result<()> {
        let path = self.path(folder);
        ensure!(
            hex(digest) == self.sha256,
            "{} has been altered: its SHA-256 is not the manifest's",
            path.display()
        );
        Ok(())
    }
}
