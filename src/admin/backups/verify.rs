//! `backup --verify`.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use anyhow::Context;
use indicatif::{BinaryBytes, HumanCount};
use serde_json::json;
use sha2::{Digest, Sha256};
use slotway_rdb::{Entry, FileReader, Summary};
use slotway_topology::{Colocation, INTERNAL_PREFIX, SlotSet};

use super::manifest::{Manifest, Part};
use crate::admin::progress::Meter;
use crate::output::{self, say, table};

const READ_BYTES: usize = 1 << 20;

pub(super) fn run(folder: &Path) -> anyhow::Result<()> {
    let manifest = Manifest::read(folder)?;
    let (rules, mut counts) = (manifest.rules()?, Vec::new());
    let meter = Meter::new("verify", Some(manifest.files.iter().map(|part| part.bytes).sum()));
    for part in &manifest.files {
        let (path, mut digest) = (part.path(folder), Sha256::new());
        let place = || path.display().to_string();
        let input =
            Watched { file: File::open(&path).with_context(place)?, digest: &mut digest, meter: &meter };
        counts
            .push(count_keys(input, part, &rules).map_err(|error| anyhow::anyhow!("{}: {error}", place()))?);
        part.require_unaltered(folder, digest)?;
    }
    drop(meter);
    let pairs = || manifest.files.iter().zip(&counts);
    let rows = pairs().map(|(part, keys)| {
        [part.name.clone(), HumanCount(*keys).to_string(), BinaryBytes(part.bytes).to_string()]
    });
    table(["FILE", "KEYS", "BYTES"], rows);
    say(format_args!("The backup of {} is whole.", output::time(manifest.moment.unix_ms)));
    let files = pairs().map(|(part, keys)| json!({"name": part.name, "keys": keys, "bytes": part.bytes}));
    output::answer(&json!({"unix_ms": manifest.moment.unix_ms, "files": Vec::from_iter(files)}))
}

/// Reads every value, and counts the users' keys of the file's own slots.
fn count_keys(input: impl Read, part: &Part, rules: &Colocation) -> slotway_rdb::Result<u64> {
    let mut file = FileReader::new(BufReader::with_capacity(READ_BYTES, input))?;
    let (slots, mut keys) = (SlotSet::of(&part.snapshot.slots), 0);
    while let Some(entry) = file.next_entry()? {
        let Entry::Key { database, kind, .. } = entry else { continue };
        let name = file.source.string()?;
        Summary::read(&mut file.source, kind).map_err(|error| error.in_key(&name))?;
        let is_own = u8::try_from(database).is_ok_and(|database| slots.contains(rules.slot(database, &name)));
        keys += u64::from(is_own && !name.starts_with(INTERNAL_PREFIX));
    }
    file.source.require_end().map(|()| keys)
}

struct Watched<'a> {
    file: File,
    digest: &'a mut Sha256,
    meter: &'a Meter,
}

impl Read for Watched<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(target)?;
        self.digest.update(&target[..bytes]);
        self.meter.add(bytes);
        Ok(bytes)
    }
}
