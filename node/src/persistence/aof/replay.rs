//! Loads the append-only file. A torn end is cut off; any other damage stops the load and changes no file.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use slotway_protocol::Request;
use tracing::{info, warn};

use super::manifest::{Manifest, Part, path_of};
use super::{AppendOnlyFile, read_commands};
use crate::client::{Client, ClientKey, Role};
use crate::log;
use crate::persistence::Source;
use crate::persistence::load::READ_BUFFER_BYTES;
use crate::server::Server;

/// The length of `file` without the zeroes that a power cut can leave at its end.
fn length_before_zeroes(file: &File) -> io::Result<u64> {
    let (mut end, mut block) = (file.metadata()?.len(), [0; 4096]);
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.read_exact_at(block, start)?;
        match block.iter().rposition(|&byte| byte != 0) {
            Some(last) => return Ok(start + last as u64 + 1),
            None => end = start,
        }
    }
    Ok(0)
}

impl Server {
    /// Loads the file and opens it for appending. Returns false if there is none.
    pub fn load_aof(&mut self) -> Result<bool, String> {
        let single_file = Path::new(&self.config.aof_name).to_owned();
        let manifest = match Manifest::read(&self.config).map_err(|error| format!("cannot load {error}"))? {
            Some(manifest) => {
                let count = manifest.parts().count();
                for (index, part) in manifest.parts().enumerate() {
                    self.replay_file(&path_of(&self.config, &part.name), index + 1 == count)?;
                }
                manifest
            }
            None if single_file.is_file() => {
                self.replay_file(&single_file, true)?;
                self.adopt(&single_file)
                    .map_err(|error| format!("cannot move {}: {error}", single_file.display()))?
            }
            None => return self.check_nothing_is_orphaned().map(|()| false),
        };
        self.resume_appending(manifest)
            .map_err(|error| format!("cannot append to the append-only file: {error}"))?;
        Ok(true)
    }

    /// Starting afresh would overwrite increments whose manifest has been lost.
    fn check_nothing_is_orphaned(&self) -> Result<(), String> {
        let mut entries = std::fs::read_dir(&self.config.aof_directory).into_iter().flatten().flatten();
        let holds_commands = |entry: &std::fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_increment =
                name.starts_with(&format!("{}.", self.config.aof_name)) && name.ends_with(".incr.aof");
            is_increment && entry.metadata().is_ok_and(|metadata| metadata.len() > 0)
        };
        match entries.find(holds_commands) {
            Some(entry) => Err(format!(
                "{} holds commands but no manifest lists it; restore the manifest, or move the directory away",
                entry.path().display()
            )),
            None => Ok(()),
        }
    }

    /// Makes the single file of Redis 6 the base of a manifest.
    fn adopt(&mut self, single_file: &Path) -> io::Result<Manifest> {
        self.create_aof_directory()?;
        let part = Part { name: self.config.aof_name.clone(), sequence: 1 };
        let moved = path_of(&self.config, &part.name);
        let _ = std::fs::remove_file(&moved);
        std::fs::hard_link(single_file, moved)?;
        let manifest = Manifest { base: Some(part), ..Manifest::default() };
        manifest.write(&self.config)?;
        std::fs::remove_file(single_file)?;
        info!("moved {} into {}", single_file.display(), self.config.aof_directory);
        Ok(manifest)
    }

    fn resume_appending(&mut self, mut manifest: Manifest) -> io::Result<()> {
        let mut aof = match manifest.increments.last() {
            Some(part) => {
                let file = File::options().append(true).open(path_of(&self.config, &part.name))?;
                AppendOnlyFile::new(part.clone(), file, self.aof_position())?
            }
            None => {
                let aof = self.create_increment(0)?;
                manifest.increments.push(aof.part.clone());
                manifest.write(&self.config)?;
                aof
            }
        };
        for part in manifest.parts().filter(|part| **part != aof.part) {
            aof.earlier_parts_bytes += std::fs::metadata(path_of(&self.config, &part.name))?.len();
        }
        (aof.is_listed, aof.base_bytes) = (true, aof.total_bytes());
        self.aof = Some(aof);
        Ok(())
    }

    fn replay_file(&mut self, path: &Path, is_last: bool) -> Result<(), String> {
        let mut input = self.open_for_loading(path)?;
        let failed = |reason: &dyn std::fmt::Display| format!("cannot load {}: {reason}", path.display());
        let length = input.get_ref().metadata().map_err(|error| failed(&error))?.len();
        let end = length_before_zeroes(input.get_ref()).map_err(|error| failed(&error))?;
        let is_snapshot = input.fill_buf().is_ok_and(|start| start.starts_with(b"REDIS"));
        let start = match is_snapshot || path.extension().is_some_and(|extension| extension == "rdb") {
            true => self.load_snapshot(&mut input, Source::Exact).map_err(|reason| failed(&reason))?.1,
            false => 0,
        };
        let loader =
            self.clients.insert(Client { role: Role::Loader, authenticated: true, ..Client::default() });
        let commands = input.take(end.saturating_sub(start));
        let replayed = read_commands(commands, start, READ_BUFFER_BYTES, |request, offset| {
            self.replay_command(loader, request).inspect(|_| self.note_progress(offset))
        });
        self.remove_client(loader);
        let whole = replayed.map_err(|reason| failed(&reason))?;
        if whole == length {
            return Ok(());
        }
        let tear = format!("it ends in an unfinished command or transaction, which starts at byte {whole}");
        if !is_last {
            return Err(failed(&format_args!("{tear}, and other files follow it")));
        }
        if !self.config.loads_truncated_aof {
            return Err(failed(&format_args!("{tear}; set aof-load-truncated to yes to cut that off")));
        }
        let truncated = File::options()
            .write(true)
            .open(path)
            .and_then(|file| file.set_len(whole).and_then(|()| file.sync_all()));
        truncated.map_err(|error| failed(&error))?;
        warn!("truncated {} by {} bytes: {tear}", path.display(), length - whole);
        Ok(())
    }

    /// Returns whether a transaction is open afterwards.
    fn replay_command(&mut self, loader: ClientKey, request: Request<'_>) -> Result<bool, String> {
        let mut reply = std::mem::take(&mut self.clients[loader].reply);
        self.process(loader, request, &mut reply);
        self.clients[loader].reply = reply;
        match self.loading.as_mut().and_then(|loading| loading.error.take()) {
            Some(error) => Err(format!(
                "the command failed: {}",
                log::error_reply(error.message(), self.config.hides_user_data)
            )),
            None => Ok(self.clients[loader].transaction.is_some()),
        }
    }
}
