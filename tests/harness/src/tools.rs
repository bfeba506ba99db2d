//! Finds the programs that tests run. One that is missing fails the test, with the remedy.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const REMEDY: &str = "run scripts/install-tools";

/// The repository's root.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the harness is in tests/harness")
}

/// The `slotway` binary that was built with this test, or the one that `SLOTWAY_TEST_BINARY` names.
pub fn slotway() -> Command {
    let beside_test = || {
        let test = env::current_exe().expect("the test's own path");
        test.ancestors().nth(2).expect("tests run from target/PROFILE/deps").join("slotway")
    };
    let path = env::var_os("SLOTWAY_TEST_BINARY").map_or_else(beside_test, |path| root().join(path));
    assert!(path.exists(), "{} is missing: run cargo build", path.display());
    command(&path)
}

/// The `slotway` binary of release 0.1.0, for tests of upgrades.
#[track_caller]
pub fn released() -> Command {
    installed("slotway-0.1.0/slotway")
}

/// A program from PATH, or the Node.js that scripts/install-tools put in the place of one that is too old.
#[track_caller]
pub fn on_path(name: &str) -> Command {
    let folders = env::var_os("PATH").unwrap_or_default();
    let folders = [root().join(".tools/node/bin")].into_iter().chain(env::split_paths(&folders));
    let found = folders.map(|folder| folder.join(name)).find(|path| path.is_file());
    command(&found.unwrap_or_else(|| panic!("{name} is not on PATH: {REMEDY}")))
}

/// A program that scripts/install-tools puts in `.tools`, such as `python/bin/celery`.
#[track_caller]
pub fn installed(relative: &str) -> Command {
    command(&require(&format!(".tools/{relative}")))
}

/// A server from conda-forge, such as `redis-server` 8.8.
#[track_caller]
pub(crate) fn conda_server(name: &str, version: &str) -> Command {
    assert!(
        env::var_os("SLOTWAY_TEST_WITHOUT_CONDA").is_none(),
        "this test needs {name} {version}, which Debian lacks: add its name to tests/needs-conda.txt"
    );
    installed(&format!("{name}-{version}/bin/{name}"))
}

/// The full path of something in the repository that scripts/install-tools creates.
#[track_caller]
pub fn require(relative: &str) -> PathBuf {
    let path = root().join(relative);
    assert!(path.exists(), "{} is missing: {REMEDY}", path.display());
    path
}

/// A command that the developer's own settings cannot point at another cluster.
fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if ["SLOTWAY_", "REDIS", "ETCD", "RUST_LOG"]
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
        {
            command.env_remove(name);
        }
    }
    command.env("NO_COLOR", "1");
    command
}
