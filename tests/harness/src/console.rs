//! The terminal sessions that the manual shows.

use std::process::Command;

use slotway_protocol::glob;

use crate::tools;

/// Each command of the `console` blocks, with the output that is shown under it.
pub fn steps(page: &str) -> Vec<(&str, &str)> {
    let blocks = page.split("```console").skip(1).map(|rest| rest.split_once("\n```").unwrap().0);
    let steps = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    steps.map(|step| step.split_once('\n').unwrap_or((step, ""))).collect()
}

/// `…` stands for anything, and the width of white space does not count.
pub fn looks_like(output: &str, shown: &str) -> bool {
    let squeezed = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let literal = squeezed(shown).replace('\\', r"\\").replace('[', r"\[").replace('*', r"\*");
    let pattern = literal.split('…').map(str::trim).collect::<Vec<_>>().join("*");
    glob::matches(pattern.as_bytes(), squeezed(output).as_bytes())
}

/// A shell that runs `line`, with the program under test as `slotway`.
pub fn shell(line: &str) -> Command {
    let mut command = tools::on_path("bash");
    // redis-cli is made to print as it does on a terminal.
    let prelude = r#"slotway() { exec "$0" "$@"; }; redis-cli() { command redis-cli --no-raw "$@"; }"#;
    command.arg("-c").arg(format!("{prelude}; {line}")).arg(tools::slotway().get_program());
    command
}
