//! The tutorial, and the manual's links.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use slotway_harness::console::{self, looks_like, steps};
use slotway_harness::{Port, Process, run, tools, wait_until};
use tempfile::TempDir;

/// Commands that change nothing, and whose answer may lag behind the step before on a busy machine.
const REPEATABLE: [&str; 2] = ["redis-cli -p 19000 mget", "slotway events"];

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(tools::root().join(path)).unwrap()
}

#[test]
fn the_tutorial_does_what_it_shows() {
    let (tutorial, folder) = (read("docs/tutorial.md"), TempDir::new().unwrap());
    let ports = ["19000", "18080", "7001", "7002"].map(|shown| (shown, Port::reserve()));
    // Marked first, so that a port which happens to contain one of the others is not replaced again.
    let with_ports = |text: &str| {
        let marked =
            ports.iter().fold(text.to_owned(), |text, (shown, _)| text.replace(shown, &format!("<{shown}>")));
        ports.iter().fold(marked, |text, (shown, port)| {
            text.replace(&format!("<{shown}>"), &port.number().to_string())
        })
    };
    let shell = |line: &str| -> Command {
        let mut command = console::shell(&with_ports(line));
        command.current_dir(&folder).env("TMPDIR", folder.path());
        command.env("SLOTWAY_DASHBOARD", ports[1].1.to_string());
        command
    };

    assert!(tutorial.contains("\nslotway up\n"));
    let up = Process::start("up", shell("slotway up --port 19000 --http-port 18080"));
    up.wait_for_log("Slotway is ready");
    let (steps, mut servers) = (steps(&tutorial), Vec::new());
    assert!(steps.iter().any(|(line, _)| line.starts_with("slotway failover")));
    for (line, shown) in steps {
        if let Some(line) = line.strip_suffix(" &") {
            let (_, port) = ports.iter().find(|(shown, _)| line.contains(shown)).unwrap();
            servers.push_mut(Process::start(line, shell(line))).wait_until("its port", || port.is_open());
            continue;
        }
        wait_until(line, || {
            let output = run(&mut shell(line));
            let is_as_shown = output.code == Some(0) && looks_like(&output.stdout, &with_ports(shown));
            eprintln!("$ {line}\n{}{}", output.stdout, output.stderr);
            assert!(
                is_as_shown || REPEATABLE.iter().any(|start| line.starts_with(start)),
                "expected:\n{shown}"
            );
            is_as_shown
        });
    }
    assert!(up.interrupt().success());
}

fn manual() -> Vec<PathBuf> {
    let files = fs::read_dir(tools::root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

#[test]
fn the_index_lists_every_page() {
    let index = read("docs/README.md") + "(README.md)";
    for name in manual().iter().map(|path| path.file_name().unwrap().display()) {
        assert!(index.contains(&format!("({name})")), "docs/README.md does not list {name}");
    }
}

fn anchors(page: &str) -> BTreeSet<String> {
    let headings =
        page.lines().filter_map(|line| line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' '));
    let is_kept = |character: &char| character.is_alphanumeric() || "-_".contains(*character);
    headings
        .map(|heading| heading.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect())
        .collect()
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for page in
        manual().into_iter().chain(["README.md", "CONTRIBUTING.md"].map(|name| tools::root().join(name)))
    {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            if !target.exists() || !(anchor.is_empty() || anchors(&read(&target)).contains(anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
