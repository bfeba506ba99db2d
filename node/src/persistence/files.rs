//! Writes files so that a crash leaves either the old one or the new one.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// A large file is synced this often, so that its final sync does not hold up the append-only file's.
const SYNC_INTERVAL_BYTES: usize = 16 << 20;

/// A file that is deleted when dropped, unless it was given its final name.
pub(crate) struct Temporary(PathBuf);

impl Temporary {
    /// A name in the same directory as `path` that nothing else uses.
    pub fn beside(path: &Path) -> Self {
        Self(path.with_file_name(format!("temp-{}-{:08x}.part", std::process::id(), fastrand::u32(..))))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Creates the file, has `fill` write it, and syncs it.
    pub fn write<T>(&self, fill: impl FnOnce(&mut SyncingFile) -> io::Result<T>) -> io::Result<T> {
        let mut output = SyncingFile { file: File::create(&self.0)?, unsynced_bytes: 0 };
        let filled = fill(&mut output)?;
        output.file.sync_all()?;
        Ok(filled)
    }

    /// A file on another mount than `path` is first copied beside it.
    pub fn rename_to(&self, path: &Path) -> io::Result<()> {
        match std::fs::rename(&self.0, path) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                let copy = Self::beside(path);
                copy.write(|output| io::copy(&mut File::open(&self.0)?, output))?;
                std::fs::rename(&copy.0, path)?;
            }
            outcome => outcome?,
        }
        sync_directory_of(path)
    }

    /// Writes the file and puts it in place of `path`, whose permissions it takes.
    pub fn replace(
        &self,
        path: &Path,
        fill: impl FnOnce(&mut SyncingFile) -> io::Result<()>,
    ) -> io::Result<()> {
        self.write(|output| {
            if let Ok(old) = std::fs::metadata(path) {
                output.file.set_permissions(old.permissions())?;
            }
            fill(output)
        })?;
        self.rename_to(path)
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub(crate) struct SyncingFile {
    pub file: File,
    unsynced_bytes: usize,
}

impl Write for SyncingFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_INTERVAL_BYTES {
            self.file.sync_data()?;
            self.unsynced_bytes = 0;
        }
        self.file.write(bytes).inspect(|written| self.unsynced_bytes += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn replace(path: &Path, fill: impl FnOnce(&mut SyncingFile) -> io::Result<()>) -> io::Result<()> {
    Temporary::beside(path).replace(path, fill)
}

/// Removes the name at once. The blocks go when the returned file is dropped, which can take long.
pub(crate) fn unlink(path: &Path) -> Option<File> {
    let file = File::open(path).ok();
    let _ = std::fs::remove_file(path);
    file
}

/// Makes the creation or renaming of `path` survive a power cut.
pub(crate) fn sync_directory_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new(".")))?.sync_all()
}
