//! Replaces the append-only file's history with a snapshot, and turns the file on and off.
//!
//! A rewrite starts a new increment and forks at the same moment. When the child's snapshot is on disk, a new
//! manifest lists just those two. A crash at any point leaves a manifest whose files hold every write.

use std::fs::File;
use std::io;
use std::path::Path;

use tracing::{info, warn};

use super::AppendOnlyFile;
use super::manifest::{Manifest, Part, path_of};
use crate::persistence::files::{self, Temporary};
use crate::persistence::{Contents, History, Purpose};
use crate::server::Server;

#[derive(Default)]
pub(crate) struct Rewrites {
    pub history: History,
    /// Where the file stood when it was last closed. Positions carry on from there.
    pub(super) final_position: u64,
}

impl Server {
    pub fn is_rewrite_due(&self) -> bool {
        let config = &self.config;
        let has_outgrown = |aof: &AppendOnlyFile| {
            let limit_bytes = aof.base_bytes.saturating_mul(100 + config.rewrite_growth_percent) / 100;
            config.rewrite_growth_percent > 0 && aof.total_bytes() > config.rewrite_min_bytes.max(limit_bytes)
        };
        let is_needed =
            |aof: &AppendOnlyFile| !aof.is_listed || aof.sync_error().is_some() || has_outgrown(aof);
        let history = &self.rewrites.history;
        history.is_scheduled
            || (config.append_only
                && self.aof.as_ref().is_none_or(is_needed)
                && history.may_retry(self.clock.uptime_ms()))
    }

    pub fn start_rewrite(&mut self) -> Result<(), String> {
        self.rewrites.history.attempts += 1;
        self.rewrites.history.is_scheduled = false;
        let write = |server: &Self, output: Option<&Temporary>| {
            output.expect("given below").write(|file| server.write_snapshot(file, Contents::AofBase))
        };
        let started =
            self.prepare_base().and_then(|base| self.start_child(Purpose::Rewrite, Some(base), None, write));
        started.map_err(|error| error.to_string()).inspect_err(|error| self.rewrite_ended(Err(error.clone())))
    }

    pub fn rewrite_ended(&mut self, base: Result<Temporary, String>) {
        let outcome = base.and_then(|base| self.install_base(&base).map_err(|error| error.to_string()));
        self.rewrites.history.record(outcome.is_ok(), self.clock.uptime_ms());
        match outcome {
            Ok(()) => info!("rewrote the append-only file"),
            Err(error) => warn!("cannot rewrite the append-only file: {error}"),
        }
    }

    /// Rewrites without forking.
    pub fn rebuild_aof_now(&mut self) -> io::Result<()> {
        let base = self.prepare_base()?;
        base.write(|file| self.write_snapshot(file, Contents::AofBase))?;
        self.install_base(&base)
    }

    /// Starts the file over from `snapshot`, which holds exactly the data now in memory.
    pub fn rebase_aof_on(&mut self, snapshot: &Temporary) -> io::Result<()> {
        self.prepare_base()?;
        self.install_base(snapshot)
    }

    /// Directs later writes to a new increment, and names the file for the snapshot that goes before it.
    fn prepare_base(&mut self) -> io::Result<Temporary> {
        self.create_aof_directory()?;
        if self.config.append_only {
            self.start_increment()?;
        }
        Ok(Temporary::beside(&path_of(&self.config, "base")))
    }

    pub(super) fn create_aof_directory(&self) -> io::Result<()> {
        let directory = Path::new(&self.config.aof_directory);
        if !directory.is_dir() {
            std::fs::create_dir(directory)?;
            files::sync_directory_of(directory)?;
        }
        Ok(())
    }

    fn start_increment(&mut self) -> io::Result<()> {
        // Only the last file may have a torn end, so this one is synced before another is listed after it.
        let (now_ms, offset) = (self.clock.uptime_ms(), self.replication.offset);
        let damage = self.aof.as_mut().and_then(|aof| aof.settle(now_ms, offset).err());
        let manifest = Manifest::read(&self.config)?;
        let mut next = self.create_increment(manifest.as_ref().map_or(0, Manifest::last_increment))?;
        if let (Some(aof), Some(mut manifest), None) =
            (self.aof.as_ref().filter(|aof| aof.is_listed), manifest, &damage)
        {
            manifest.increments.push(next.part.clone());
            manifest.write(&self.config)?;
            (next.is_listed, next.base_bytes, next.earlier_parts_bytes) =
                (true, aof.base_bytes, aof.total_bytes());
        }
        next.inherited_error = damage;
        self.close_aof();
        self.aof = Some(next);
        Ok(())
    }

    pub(super) fn create_increment(&self, last_listed: u64) -> io::Result<AppendOnlyFile> {
        let sequence = last_listed.max(self.aof.as_ref().map_or(0, |aof| aof.part.sequence)) + 1;
        let part = Part { name: format!("{}.{sequence}.incr.aof", self.config.aof_name), sequence };
        let file = File::options().create(true).append(true).open(path_of(&self.config, &part.name))?;
        // A file of this name is left from an attempt that no manifest ever listed.
        file.set_len(0)?;
        AppendOnlyFile::new(part, file, self.aof_position())
    }

    fn install_base(&mut self, base: &Temporary) -> io::Result<()> {
        let old = Manifest::read(&self.config)?.unwrap_or_default();
        let sequence = old.base.as_ref().map_or(0, |part| part.sequence) + 1;
        let part = Part { name: format!("{}.{sequence}.base.rdb", self.config.aof_name), sequence };
        let base_bytes = std::fs::metadata(base.path())?.len();
        base.rename_to(&path_of(&self.config, &part.name))?;
        let increments = Vec::from_iter(self.aof.as_ref().map(|aof| aof.part.clone()));
        let new = Manifest { base: Some(part), increments, history: Vec::new() };
        new.write(&self.config)?;
        for replaced in
            old.parts().chain(&old.history).filter(|old| new.parts().all(|kept| kept.name != old.name))
        {
            self.delete_part(replaced);
        }
        if let Some(aof) = &mut self.aof {
            (aof.is_listed, aof.inherited_error, aof.earlier_parts_bytes) = (true, None, base_bytes);
            aof.base_bytes = aof.total_bytes();
        }
        Ok(())
    }

    fn delete_part(&self, part: &Part) {
        let file = files::unlink(&path_of(&self.config, &part.name));
        self.background.cleaner.run(move || drop(file));
    }

    /// Stops appending. The files keep what they hold.
    pub fn close_aof(&mut self) {
        let Some(aof) = self.aof.take() else { return };
        self.rewrites.final_position = aof.position();
        // Gives back the space that was reserved.
        let _ = aof.file.set_len(aof.file_bytes);
        if !aof.is_listed {
            self.delete_part(&aof.part);
        }
    }

    pub fn stop_aof_if_disabled(&mut self) {
        let Some(aof) = self.aof.as_mut().filter(|_| !self.config.append_only) else { return };
        if let Err(error) = aof.settle(self.clock.uptime_ms(), self.replication.offset) {
            warn!("the append-only file is closed without its last writes: {error}");
        }
        if self.child_has(|purpose| purpose == Purpose::Rewrite).is_some() {
            self.kill_child();
        }
        self.close_aof();
    }

    /// Leaves the file complete and synced before exiting. Unless that `is_required`, failure is only logged.
    pub fn settle_aof(&mut self, is_required: bool) -> Result<(), String> {
        let (now_ms, offset) = (self.clock.uptime_ms(), self.replication.offset);
        let is_settled =
            self.aof.as_mut().is_some_and(|aof| aof.settle(now_ms, offset).is_ok() && aof.is_listed);
        if is_settled || !self.config.append_only {
            return Ok(());
        }
        if !is_required {
            warn!("the append-only file lacks the latest writes");
            return Ok(());
        }
        self.rebuild_aof_now().map_err(|error| format!("writing the append-only file: {error}"))
    }
}
