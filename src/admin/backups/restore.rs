//! `restore`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use indicatif::{BinaryBytes, HumanCount};
use serde_json::json;
use sha2::{Digest, Sha256};
use slotway_link::http::Client;
use slotway_topology::Blob;
use slotway_topology::api::{self, Changed, RestoreFile, RestoreReport, RestoreRequest, RestoreStart};

use super::Patience;
use super::configuration::Configuration;
use super::manifest::Manifest;
use crate::admin::progress::Meter;
use crate::admin::{Consent, Target};
use crate::output::{self, count, list, say, table};

const PAGE_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// A backup's folder, or any Redis's RDB file
    #[arg(value_name = "DIR|FILE")]
    source: PathBuf,
    /// Overwrite the keys, libraries, users and settings that the cluster has already
    #[arg(long)]
    replace: bool,
    /// Restore only the keys that match, as in KEYS, and nothing but keys
    #[arg(long = "match", value_name = "PATTERN")]
    pattern: Option<OsString>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    target: Target,
}

struct Restore<'a> {
    client: Client,
    source: &'a Path,
    /// `None` for a lone file.
    manifest: Option<Manifest>,
    request: RestoreRequest,
    consent: &'a Consent,
    target: &'a Target,
    /// Whether the plan has been agreed to, so that a later attempt need not ask.
    is_agreed: bool,
    has_written: bool,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { source, replace, pattern, consent, patience, target } = arguments;
    let found = fs::metadata(&source).with_context(|| format!("cannot read {}", source.display()))?;
    ensure!(found.is_dir() || found.is_file(), "{} is not a file that can be read twice", source.display());
    let manifest = found.is_dir().then(|| Manifest::read(&source)).transpose()?;
    let file = |path: &Path, bytes, slots| RestoreFile { name: path.display().to_string(), bytes, slots };
    let files = match &manifest {
        Some(manifest) => {
            let parts = manifest.files.iter();
            parts.map(|it| file(&it.path(&source), it.bytes, Some(it.snapshot.slots.clone()))).collect()
        }
        None => vec![file(&source, found.len(), None)],
    };
    let rules = manifest.as_ref().map(Manifest::rules).transpose()?.unwrap_or_default();
    let request = RestoreRequest { files, rules, pattern: pattern.map(|it| Blob(it.into_vec())), replace };
    let (client, source, consent, target) = (target.for_pages()?, &*source, &consent, &target);
    let mut restore =
        Restore { client, source, manifest, request, consent, target, is_agreed: false, has_written: false };
    match patience.persist(async || restore.attempt().await).await {
        Err(error) if restore.has_written => {
            bail!("{error:#}\nSome keys are restored. The same command resumes.")
        }
        outcome => outcome.and_then(|report| require_no_late_conflict(&report, consent.dry_run)),
    }
}

/// A client has made a key between the check and the write.
fn require_no_late_conflict(report: &RestoreReport, is_dry_run: bool) -> anyhow::Result<()> {
    if !is_dry_run && !report.resumes && report.existing > 0 {
        let (keys, names) = (report.existing, list(report.examples.iter().map(|(_, name)| name)));
        bail!("{keys} of the keys came into being meanwhile and were left as they are, such as {names}");
    }
    Ok(())
}

impl Restore<'_> {
    async fn attempt(&mut self) -> anyhow::Result<RestoreReport> {
        let RestoreStart { id } = self.client.post(api::RESTORES_ROUTE, &self.request).await?;
        let outcome = self.check_and_write(&id).await;
        let _ = self.client.delete::<Changed>(&api::transfer_path(api::RESTORE_ROUTE, &id)).await;
        outcome
    }

    async fn check_and_write(&mut self, id: &str) -> anyhow::Result<RestoreReport> {
        let plan = self.send_files(id, true).await?;
        let moment = self.manifest.as_ref().map(|it| &it.moment).filter(|_| self.request.pattern.is_none());
        let configuration = Configuration::missing(self.target, moment, self.request.replace).await?;
        if !self.is_agreed {
            show(&plan, self.request.replace);
            configuration.show();
        }
        if let Some(conflict) = plan.conflict().filter(|_| !self.request.replace) {
            output::answer(&json!({"restored": false, "report": plan}))?;
            bail!("{conflict}. Nothing was written: --replace overwrites, and --match chooses other keys");
        }
        if self.consent.dry_run {
            return output::answer(&json!({"restored": false, "report": plan})).map(|()| plan);
        }
        if !self.is_agreed {
            self.consent.confirm()?;
            self.is_agreed = true;
        }
        let began = Instant::now();
        configuration.apply(self.target).await?;
        self.client.post::<Changed>(&api::transfer_path(api::RESTORE_ROUTE, id), &()).await?;
        self.has_written = true;
        let report = self.send_files(id, false).await?;
        let keys = report.groups.iter().map(|share| share.keys).sum::<u64>() - report.existing;
        say(format_args!("Restored {} keys in {:.1} s.", HumanCount(keys), began.elapsed().as_secs_f64()));
        output::answer(&json!({"restored": true, "report": report})).map(|()| report)
    }

    async fn send_files(&self, id: &str, is_check: bool) -> anyhow::Result<RestoreReport> {
        let total_bytes = self.request.files.iter().map(|file| file.bytes).sum();
        let meter = Meter::new(if is_check { "check" } else { "write" }, Some(total_bytes));
        let (route, mut offset, mut report) = (api::transfer_path(api::RESTORE_PAGES_ROUTE, id), 0, None);
        for (position, RestoreFile { name, bytes, .. }) in self.request.files.iter().enumerate() {
            let part = self.manifest.as_ref().map(|manifest| &manifest.files[position]);
            let path = part.map_or(self.source.into(), |part| part.path(self.source));
            let unreadable = || format!("cannot read {name}");
            let (mut file, mut digest) = (File::open(path).with_context(unreadable)?, Sha256::new());
            ensure!(*bytes > 0, "{name} is empty");
            for start in (0..*bytes).step_by(PAGE_BYTES as usize) {
                let mut page = vec![0; PAGE_BYTES.min(bytes - start) as usize];
                file.read_exact(&mut page).with_context(unreadable)?;
                if is_check && part.is_some() {
                    digest.update(&page);
                }
                let (path, page_bytes) = (format!("{route}?offset={offset}"), page.len());
                report = self.client.post_bytes(&path, page).await?;
                meter.add(page_bytes);
                offset += page_bytes;
            }
            part.filter(|_| is_check).map_or(Ok(()), |part| part.require_unaltered(self.source, digest))?;
        }
        report.context("the backup has no files")
    }
}

fn show(plan: &RestoreReport, replaces: bool) {
    let rows = plan.groups.iter().filter(|share| share.keys > 0).map(|share| {
        [share.group.clone(), HumanCount(share.keys).to_string(), BinaryBytes(share.bytes).to_string()]
    });
    table(["TO", "KEYS", "BYTES"], rows);
    let keys = |number: u64| count(number as usize, "key", "keys");
    let libraries = count(plan.libraries as usize, "function library", "function libraries");
    let notes = [
        (plan.libraries > 0, format!("Loads {libraries}.")),
        (plan.expired > 0, format!("Leaves out {} whose time has passed.", keys(plan.expired))),
        (
            plan.foreign > 0,
            format!(
                "Leaves out {} that no client could see: a move's copies, or strays.",
                keys(plan.foreign)
            ),
        ),
        (plan.existing > 0 && replaces, format!("Overwrites {}.", keys(plan.existing))),
        (
            plan.resumes && !replaces,
            format!("Resumes, and leaves the {} that the cluster has by now.", keys(plan.existing)),
        ),
        (
            !plan.differing_libraries.is_empty() && replaces,
            format!("Overwrites the libraries {}.", list(&plan.differing_libraries)),
        ),
    ];
    notes.iter().filter(|(is_due, _)| *is_due).for_each(|(_, note)| say(note));
}
