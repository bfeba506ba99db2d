//! Generates `docs/command-table.md` from the command table. Run with `UPDATE_DOCS=1` to rewrite it.

use std::collections::BTreeMap;

use slotway_harness::tools;
use slotway_protocol::command::{self, Command, CommandId, Flags, Route};

const HEADING: &str = "# Command table

<!-- Generated from protocol/src/command/table.rs: UPDATE_DOCS=1 cargo test --test proxy command_page -->

How a proxy serves each command. Within one slot every command with keys is Redis's own, so the table says what
happens beyond that. [Commands](commands.md) explains each behaviour. A version in brackets is the oldest
Redis that has the command, where that is newer than 6.2. Commands that are not listed are
[routed by what the servers report](commands.md#modules-and-newer-commands).
";

fn behaviour(command: &Command) -> &'static str {
    let blocks = command.flags.contains(Flags::BLOCKING);
    match command.route {
        Route::Key if command.id == CommandId::Move => {
            "Transferred, if a colocation rule gives the other database another slot"
        }
        Route::Key => "Has one key",
        Route::OneSlot => "Its condition is checked on every group, then each writes its keys",
        Route::Script => {
            "Runs on its keys' server or in the proxy: see [scripts](atomic.md#scripts-and-functions)"
        }
        Route::Split => "Split by group, replies merged",
        Route::Combine if matches!(command.id, CommandId::Sort | CommandId::SortRo) => {
            "Computed in the source's group, or in the proxy if a pattern reaches beyond its slot"
        }
        Route::Combine if command.flags.contains(Flags::READONLY) => "Computed in the proxy",
        Route::Combine => "Computed in one group, from copies of the other groups' keys",
        Route::Transfer if blocks => "Waits for the source, then is transferred",
        Route::Transfer => "Transferred",
        Route::Pop if blocks => "Waits on all keys, and pops from the first that has something",
        Route::Pop => "Pops from the first key that has something",
        Route::Streams => "Each group reads its streams, replies merged",
        Route::Publish => "Sent to the channel's group, after the client's earlier writes",
        Route::Subscribe => "Applies to every group",
        Route::Transaction => "Part of a [transaction](atomic.md)",
        Route::AllGroups => "Covers every group",
        Route::AnyGroup => "Answered by any group",
        Route::Proxy if command.name.starts_with("cluster|") => {
            "Answered by the proxy, on the cluster port only"
        }
        Route::Proxy => "Answered by the proxy",
        Route::Refused => "Refused",
        route => panic!("describe {route:?}"),
    }
}

fn page() -> String {
    let mut behaviours: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for command in command::all().filter(|command| command.subcommands.is_empty() || command.arity == -1) {
        let (major, minor) = command.since;
        let since = if command.since > (6, 2) { format!(" ({major}.{minor})") } else { String::new() };
        let name = format!("`{}`{since}", command.name.replace('|', " ").to_uppercase());
        behaviours.entry(behaviour(command)).or_default().push(name);
    }
    let line = |(behaviour, mut names): (_, Vec<String>)| {
        names.sort();
        format!("\n**{behaviour}:** {}\n", names.join(", "))
    };
    HEADING.to_owned() + &String::from_iter(behaviours.into_iter().map(line))
}

#[test]
fn the_page_is_current() {
    let path = tools::root().join("docs/command-table.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, page()).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page(), "run this test with UPDATE_DOCS=1");
}
