//! Finishing an export: the last round, the comparison, and taking the job's own keys off the target.

use slotway_coordination::commit::{RECORDS_DATABASE, RECORDS_KEY};
use slotway_coordination::job::Origin;
use slotway_rdb::Version;
use slotway_topology::Blob;
use slotway_topology::api::JobState;
use slotway_topology::duplicate_count::DUPLICATE_COUNT_KEY;
use slotway_topology::transit::JOURNAL_KEY;

use super::Export;
use crate::drivers::jobs::compare::{MAX_SUSPECTS, differences};
use crate::drivers::jobs::copy::{FOLLOWING, KeyReader, Mode};
use crate::drivers::jobs::digest::OwnerReaders;
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::examples::Examples;
use crate::drivers::jobs::feed::Key;
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::selection::{Databases, Selection};
use crate::drivers::jobs::target_checks::cannot_take;
use crate::drivers::jobs::wire::{Endpoint, Scan, Wire};

/// KEYS: the hash with the writer's token, and the job's other keys. ARGV: the writer's field.
const CLEAN_SCRIPT: &str = "
for database = 0, 15 do
  redis.call('SELECT', database)
  if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then redis.call('UNLINK', unpack(KEYS)) end
end";

impl Export<'_> {
    /// Completes the copy, and returns any reason to think that it is not what the cluster holds.
    pub(super) async fn finish(&mut self, destination: &Origin, compares: bool) -> Outcome<Option<String>> {
        let objection = match self.round(Mode::Frozen { is_narrowest: true }).await? {
            true => Some("a large key is still being written".into()),
            false if compares => self.objection(destination).await?,
            false => None,
        };
        self.copy_code().await?;
        self.target.secure(Databases::ALL).await?;
        self.follow_slots()?;
        Ok(objection)
    }

    /// Gives the target the cluster's scripts, and its function libraries and no others.
    pub(super) async fn copy_code(&mut self) -> Outcome<()> {
        let wanted = self.groups[0].mirror.source.wire.libraries().await?;
        let (version, target) = (self.target.version, self.target.reader(0).await?);
        if let Some(name) = wanted.keys().next().filter(|_| version == Version::REDIS_6) {
            return Err(cannot_take(
                &target.name,
                format!("the library \"{}\" needs Redis 7", name.escape_ascii()),
            ));
        }
        let present = target.libraries().await?;
        for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
            target.call(&[b"FUNCTION", b"DELETE", name]).await?;
        }
        for (_, code) in wanted.iter().filter(|(name, code)| present.get(*name) != Some(code)) {
            target.call(&[b"FUNCTION", b"LOAD", b"REPLACE", code]).await?;
        }
        for entry in self.attempt.part.servers.scripts.library().entries.values() {
            // An older server may not compile it. A client then gets NOSCRIPT, as after any restart.
            target.push(&[b"SCRIPT", b"LOAD", &entry.script.body.0]);
            target.any_reply().await?;
        }
        Ok(())
    }

    async fn objection(&mut self, destination: &Origin) -> Outcome<Option<String>> {
        if let Some(job) = self.state.unfinished_jobs().next() {
            return Ok(Some(format!("job {} is moving keys", job.id)));
        }
        let (servers, topology) = (self.attempt.part.servers, &self.state.clone().topology);
        let mut theirs = KeyReader::connect(Endpoint::Outside(servers, destination)).await?;
        let mut owners = OwnerReaders::new(servers, &self.attempt.groups);
        let selection = Selection::to_owners(topology, &topology.colocation, None);
        let mut suspects = self.find_missing(&mut theirs).await?;
        for database in theirs.wire.databases_in_use().await?.iter() {
            let mut scan = Scan::of_keys(None);
            theirs.wire.select(database).await?;
            while suspects.len() < MAX_SUSPECTS
                && let Some(page) = scan.next(&mut theirs.wire).await?
            {
                let names = page.strings().collect();
                suspects.extend(differences(&mut theirs, &selection, &mut owners, database, names).await?);
            }
        }
        for group in &mut self.groups {
            if let Some(name) = group.mirror.written_key().await? {
                return Ok(Some(format!("the cluster is still being written, for example {name}")));
            }
            if has_half_a_transaction(&mut group.mirror.source).await? {
                return Ok(Some("a transaction across groups is half done".into()));
            }
        }
        self.round(FOLLOWING).await?;
        let mut different = Examples::default();
        for Key { database, name } in suspects {
            if !differences(&mut theirs, &selection, &mut owners, database, vec![&name]).await?.is_empty() {
                different.add(database, Blob(name));
            }
        }
        Ok(different
            .describe()
            .map(|keys| format!("{} differs from the cluster in {keys}", destination.address)))
    }

    /// The cluster's keys that the target lacks.
    async fn find_missing(&mut self, theirs: &mut KeyReader) -> Outcome<Vec<Key>> {
        let mut missing = Vec::new();
        for mirror in self.groups.iter_mut().map(|group| &mut group.mirror) {
            for database in mirror.source.wire.databases_in_use().await?.iter() {
                let mut scan = Scan::of_keys(None);
                mirror.source.wire.select(database).await?;
                theirs.wire.select(database).await?;
                while missing.len() < MAX_SUSPECTS
                    && let Some(page) = scan.next(&mut mirror.source.wire).await?
                {
                    let owned =
                        page.strings().filter(|name| mirror.selection.place(database, name).is_some());
                    let names = Vec::from_iter(owned);
                    let absent = names.iter().zip(theirs.exist(&names).await?).filter(|(_, exists)| !exists);
                    missing.extend(absent.map(|(name, _)| Key::new(database, name)));
                }
            }
        }
        Ok(missing)
    }
}

/// Whether a proxy that died has left something for the others to finish.
async fn has_half_a_transaction(group: &mut KeyReader) -> Outcome<bool> {
    for database in group.wire.databases_in_use().await?.iter() {
        group.wire.select(database).await?;
        let names = [JOURNAL_KEY].into_iter().chain((database == RECORDS_DATABASE).then_some(RECORDS_KEY));
        if group.exist(&Vec::from_iter(names)).await?.contains(&true) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Leaves the target with only the copies, unless the job has merely stopped. It returns a note for the job.
pub(crate) async fn clean(attempt: &Attempt<'_>, destination: &Origin) -> Outcome<Option<String>> {
    let ((state, record), writer) = (attempt.part.stored(), &attempt.writer);
    let is_complete = record.remaining().is_empty();
    if !is_complete && state != JobState::Cancelling {
        return Ok(None);
    }
    let keys = [DUPLICATE_COUNT_KEY, &writer.staging_key, &writer.names_key];
    let command = [&[b"EVAL", CLEAN_SCRIPT.as_bytes(), b"3"][..], &keys, &[writer.field.as_bytes()]].concat();
    let cleaning =
        async { Wire::for_writing_outside(attempt.part.servers, destination).await?.call(&command).await };
    let address = &destination.address;
    match cleaning.await {
        Ok(_) if is_complete => Ok(None),
        Ok(_) => Ok(Some(format!("{address} keeps what was copied so far, which is not a whole copy"))),
        // A target that is gone must not keep the job from ending.
        Err(error) if state == JobState::Cancelling => {
            Ok(Some(format!("{address} may keep keys whose names start with __slotway__:, since {error}")))
        }
        Err(error) => Err(error),
    }
}
