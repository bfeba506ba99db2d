//! Reads the files, and makes the commands for each wanted key.

use std::collections::HashMap;
use std::io::{Read, Take};
use std::sync::Arc;

use slotway_protocol::glob;
use slotway_rdb::stream::{self, Outline};
use slotway_rdb::{Cause, Entry, FileReader, KeyMetadata, Kind, Summary, Type, convert, payload};
use slotway_topology::api::{RestoreFile, RestoreReport, RestoreRequest, RestoreShare};
use slotway_topology::{DATABASE_COUNT, INTERNAL_PREFIX, SlotSet, stamp};
use tokio::sync::mpsc::Sender;

use super::large::{self, Builder};
use super::pages::Pages;
use super::rounds::{Key, Purpose, Round, Rounds};
use super::targets::Layout;
use crate::error::{ApiError, ApiResult};

/// A value that is larger, in the file or in a server, is built by several commands.
const MAX_PAYLOAD_BYTES: u64 = 1 << 20;
/// The groups and pending entries of all large streams, which are kept from the check until they are written.
const MAX_OUTLINE_BYTES: usize = 64 << 20;
const MAX_LIBRARY_BYTES: usize = 32 << 20;
/// What a server spends on a key, beside its name and value.
const KEY_OVERHEAD_BYTES: u64 = 80;

type File<'a> = FileReader<Take<&'a mut Pages>>;

/// What a reading of the files has found.
#[derive(Default)]
pub(super) struct Findings {
    pub report: RestoreReport,
    /// Of each file.
    pub checksums: Vec<u64>,
    /// The code of each.
    pub libraries: Vec<Vec<u8>>,
    /// The large values, by their file's position and their offset. A stream has its outline.
    large: HashMap<(usize, u64), Option<Outline>>,
}

pub(super) struct Reader {
    request: Arc<RestoreRequest>,
    layout: Layout,
    rounds: Rounds,
    staging_key: Vec<u8>,
    is_writing: bool,
    findings: Findings,
    /// The position of the file that is being read.
    position: usize,
    outline_bytes: usize,
    /// Kept for its memory.
    payload: Vec<u8>,
}

impl Reader {
    /// It writes if the files have been `checked`.
    pub(super) fn new(
        request: Arc<RestoreRequest>,
        layout: Layout,
        rounds: Sender<Round>,
        id: &str,
        checked: Option<Findings>,
    ) -> Self {
        let (is_writing, mut findings) = (checked.is_some(), checked.unwrap_or_default());
        let share =
            |group: &slotway_topology::Group| RestoreShare { group: group.name.clone(), keys: 0, bytes: 0 };
        findings.report.groups = layout.topology.groups.iter().map(share).collect();
        (findings.report.expired, findings.report.foreign) = (0, 0);
        let (rounds, staging_key) =
            (Rounds::new(rounds, layout.groups.len(), request.replace), large::staging_key(id));
        let (position, outline_bytes, payload) = Default::default();
        Self { request, layout, rounds, staging_key, is_writing, findings, position, outline_bytes, payload }
    }

    pub(super) fn read(mut self, mut pages: Pages) -> ApiResult<Findings> {
        for (position, file) in self.request.clone().files.iter().enumerate() {
            self.position = position;
            let read = self.read_file(file, (&mut pages).take(file.bytes));
            let checksum = read.map_err(|error| ApiError::Conflict(format!("{}: {error}", file.name)))?;
            if !self.is_writing {
                self.findings.checksums.push(checksum);
            } else if self.findings.checksums[position] != checksum {
                return Err(ApiError::Conflict(format!("{} has changed since it was checked", file.name)));
            }
        }
        self.findings.report.libraries = self.findings.libraries.len() as u64;
        Ok(self.findings)
    }

    /// Returns the checksum of its entries.
    fn read_file(&mut self, listed: &RestoreFile, input: Take<&mut Pages>) -> slotway_rdb::Result<u64> {
        let (mut file, slots) = (FileReader::new(input)?, listed.slots.as_deref().map(SlotSet::of));
        let (mut name, mut checksum) = (Vec::new(), 0);
        while let Some(entry) = file.next_entry()? {
            match entry {
                Entry::Key { database, kind, metadata } => {
                    name.clear();
                    name.extend_from_slice(&file.source.passing_string()?);
                    let read = self.read_key(&mut file, slots.as_ref(), (database, &name), kind, metadata);
                    read.map_err(|error| error.in_key(&name))?;
                }
                Entry::Function(code) => self.note_library(code).map_err(|cause| file.source.error(cause))?,
                Entry::Aux { .. } => {}
            }
            // With a file's own checksum taken in, every file's would be the same.
            checksum = file.source.checksum();
        }
        file.source.require_end()?;
        self.rounds.flush().map_err(|cause| file.source.error(cause))?;
        Ok(checksum)
    }

    /// Every file of a backup has the same libraries, and its group's stamp.
    fn note_library(&mut self, code: Vec<u8>) -> Result<(), Cause> {
        let known = &mut self.findings.libraries;
        if self.request.pattern.is_none()
            && !code.starts_with(stamp::LIBRARY_HEADER.as_bytes())
            && !known.contains(&code)
        {
            known.push(code);
        }
        let is_within_limit = known.iter().map(Vec::len).sum::<usize>() <= MAX_LIBRARY_BYTES;
        is_within_limit.then_some(()).ok_or(Cause::Damaged("over 32 MB of function libraries"))
    }

    fn read_key(
        &mut self,
        file: &mut File<'_>,
        slots: Option<&SlotSet>,
        (database, name): (u64, &[u8]),
        kind: Kind,
        metadata: KeyMetadata,
    ) -> slotway_rdb::Result<()> {
        let placed = self.place(slots, database, name, metadata).map_err(|cause| file.source.error(cause))?;
        let Some(key) = placed else { return Summary::read(&mut file.source, kind).map(drop) };
        let start = file.source.offset();
        if !self.is_writing {
            self.check(file, key, kind)?;
        } else if let Some(outline) = self.findings.large.remove(&(self.position, start)) {
            let builder = Builder::new(&mut self.rounds, key, &self.staging_key, &self.layout);
            builder.build(file, kind, outline, (metadata, self.request.replace))?;
        } else if kind.of_type == Type::String && (metadata.frequency, metadata.idle_seconds) == (None, None)
        {
            self.write_string(file, key, metadata)?;
        } else {
            self.write_whole(file, key, kind, metadata)?;
        }
        let share = &mut self.findings.report.groups[key.group];
        share.keys += 1;
        share.bytes += name.len() as u64 + file.source.offset() - start;
        Ok(())
    }

    /// `None` if the key is not wanted.
    fn place<'a>(
        &mut self,
        slots: Option<&SlotSet>,
        database: u64,
        name: &'a [u8],
        metadata: KeyMetadata,
    ) -> Result<Option<Key<'a>>, Cause> {
        let (request, report) = (&self.request, &mut self.findings.report);
        if request.pattern.as_ref().is_some_and(|pattern| !glob::matches(&pattern.0, name))
            || name.starts_with(INTERNAL_PREFIX)
        {
            return Ok(None);
        }
        let database = u8::try_from(database).ok().filter(|&it| usize::from(it) < DATABASE_COUNT);
        let database = database.ok_or(Cause::Unrepresentable("a database above 15"))?;
        if slots.is_some_and(|slots| !slots.contains(request.rules.slot(database, name))) {
            report.foreign += 1;
        } else if metadata.expires_at_ms.is_some_and(|time| time <= self.layout.now_unix_ms) {
            report.expired += 1;
        } else {
            let owner = self.layout.owners.owner(self.layout.topology.colocation.slot(database, name));
            let group = owner.ok_or(Cause::Damaged("a slot that no group owns"))?;
            return Ok(Some(Key { group, database, name }));
        }
        Ok(None)
    }

    fn check(&mut self, file: &mut File<'_>, key: Key<'_>, kind: Kind) -> slotway_rdb::Result<()> {
        let (target, version, source) = (self.layout.groups[key.group], file.version(), &mut file.source);
        let (start, mut summary, mut outline) = (source.offset(), Summary::default(), None);
        if kind.of_type == Type::Stream {
            let room_bytes = (MAX_OUTLINE_BYTES - self.outline_bytes).max(2 * MAX_PAYLOAD_BYTES as usize);
            let read = stream::read_outline(source, kind, room_bytes, &mut |part| summary.add_part(&part))?;
            let read =
                read.ok_or_else(|| source.damaged("over 64 MB of pending entries in large streams"))?;
            let sealed = payload::seal(read.content.clone(), version);
            convert(&sealed, target.version).map_err(|error| source.error(error.cause))?;
            outline = Some(read);
        } else {
            summary = Summary::read(source, kind)?;
        }
        if summary.has_expiring_fields && !target.version.has_expiring_fields() {
            return Err(source.error(Cause::Unrepresentable("hash fields that expire")));
        }
        if summary.bytes.max(source.offset() - start) > MAX_PAYLOAD_BYTES {
            let kept_bytes = self.outline_bytes + outline.as_ref().map_or(0, |it| it.content.len());
            self.outline_bytes = kept_bytes.min(MAX_OUTLINE_BYTES);
            self.findings.large.insert((self.position, start), outline);
        }
        if !target.databases_in_use.contains(key.database) {
            return Ok(());
        }
        self.rounds.push(Purpose::Look, key, &[b"EXISTS", key.name], 0).map_err(|cause| source.error(cause))
    }

    fn write_string(
        &mut self,
        file: &mut File<'_>,
        key: Key<'_>,
        metadata: KeyMetadata,
    ) -> slotway_rdb::Result<()> {
        let (source, value) = (&mut file.source, &mut self.payload);
        value.clear();
        source.string_in_pieces(&mut |piece| {
            value.extend_from_slice(piece);
            let is_small = value.len() as u64 <= MAX_PAYLOAD_BYTES;
            is_small.then_some(()).ok_or(Cause::Damaged("a value that has changed since it was checked"))
        })?;
        let added_bytes = (value.len() + key.name.len()) as u64 + KEY_OVERHEAD_BYTES;
        let pushed = match metadata.expires_at_ms {
            None => self.rounds.push_string(key, value, added_bytes),
            Some(time) => {
                let mut expiry = itoa::Buffer::new();
                let args = [b"SET", key.name, value, b"PXAT", expiry.format(time).as_bytes(), b"NX"];
                self.rounds.push(
                    Purpose::Make,
                    key,
                    &args[..if self.request.replace { 5 } else { 6 }],
                    added_bytes,
                )
            }
        };
        pushed.map_err(|cause| source.error(cause))
    }

    fn write_whole(
        &mut self,
        file: &mut File<'_>,
        key: Key<'_>,
        kind: Kind,
        metadata: KeyMetadata,
    ) -> slotway_rdb::Result<()> {
        let (version, source, mut bytes) = (file.version(), &mut file.source, 0);
        self.payload.clear();
        self.payload.push(kind.byte);
        let start = (std::mem::take(&mut self.payload), 1 + MAX_PAYLOAD_BYTES as usize);
        let recorded =
            source.recording(start, |source| Summary::read(source, kind).map(|it| bytes = it.bytes))?;
        let content =
            recorded.ok_or_else(|| source.damaged("a value that has changed since it was checked"))?;
        self.payload = payload::seal(content, version);
        let payload = convert(&self.payload, self.layout.groups[key.group].version);
        let payload = payload.map_err(|error| source.error(error.cause))?;

        let (mut expiry, mut usage) = (itoa::Buffer::new(), itoa::Buffer::new());
        let expiry = expiry.format(metadata.expires_at_ms.unwrap_or(0)).as_bytes();
        let mut args = Vec::with_capacity(8);
        args.extend([b"RESTORE", key.name, expiry, &payload]);
        args.extend(metadata.expires_at_ms.map(|_| &b"ABSTTL"[..]));
        args.extend(self.request.replace.then_some(&b"REPLACE"[..]));
        match (metadata.frequency, metadata.idle_seconds) {
            (Some(frequency), _) => args.extend([b"FREQ", usage.format(frequency).as_bytes()]),
            (_, Some(seconds)) => {
                args.extend([b"IDLETIME", usage.format(seconds.min(u32::MAX.into())).as_bytes()])
            }
            _ => {}
        }
        let added_bytes = bytes + key.name.len() as u64 + KEY_OVERHEAD_BYTES;
        self.rounds.push(Purpose::Make, key, &args, added_bytes).map_err(|cause| source.error(cause))
    }
}
