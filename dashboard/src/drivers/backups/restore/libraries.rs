//! Restoring function libraries, which every primary has.

use slotway_rdb::Version;
use slotway_topology::Blob;

use super::targets::{Target, Targets};
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::servers::functions::Libraries;

/// The names of those of the `wanted` libraries that the cluster has with other code.
pub(super) async fn differing(targets: &mut Targets, wanted: &[Vec<u8>]) -> Outcome<Vec<Blob>> {
    let mut names = Vec::new();
    for target in targets.all.iter_mut().filter(|_| !wanted.is_empty()) {
        let present = present(target).await?;
        let differs = |code: &&Vec<u8>| present.get(name(code)).is_some_and(|other| other != *code);
        names.extend(wanted.iter().filter(differs).map(|code| Blob::from(name(code))));
    }
    names.sort();
    names.dedup();
    Ok(names)
}

/// Only a library that is among the `replaced` is overwritten, which the stamp never is.
pub(super) async fn load(targets: &mut Targets, wanted: &[Vec<u8>], replaced: &[Blob]) -> Outcome<()> {
    for target in targets.all.iter_mut().filter(|_| !wanted.is_empty()) {
        let present = present(target).await?;
        for code in wanted.iter().filter(|code| present.get(name(code)) != Some(code)) {
            let replace = replaced.iter().any(|it| it.0 == name(code)).then_some(&b"REPLACE"[..]);
            let args = [&b"FUNCTION"[..], b"LOAD"].into_iter().chain(replace).chain([&code[..]]);
            target.wire.call(&Vec::from_iter(args)).await?;
        }
    }
    Ok(())
}

async fn present(target: &mut Target) -> Outcome<Libraries> {
    if target.traits.version == Version::REDIS_6 {
        let name = &target.wire.name;
        return Err(JobError::Stop(format!(
            "{name} is too old for function libraries: upgrade it, or restore only the keys with --match '*'"
        )));
    }
    target.wire.libraries().await
}

/// From its first line, such as `#!lua name=counters`.
fn name(code: &[u8]) -> &[u8] {
    let header = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words = header.split(|byte| byte.is_ascii_whitespace() || b"='\"".contains(byte));
    words.find(|word| word.eq_ignore_ascii_case(b"name"));
    words.find(|word| !word.is_empty()).unwrap_or_default()
}
