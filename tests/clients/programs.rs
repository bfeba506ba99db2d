//! Runs the programs in the folders beside this file.

use std::process::Command;

use slotway_harness::tools;

/// A program from the Python environment, such as `celery`, run in `python/`.
pub fn python(url: &str, line: &str) -> Command {
    let (program, arguments) = line.split_once(' ').expect("a program and its arguments");
    let mut command = in_folder(tools::installed(&format!("python/bin/{program}")), "python", url, arguments);
    command.env("PYTHONDONTWRITEBYTECODE", "1").env("PYTHONUNBUFFERED", "1");
    command
}

/// A script in `node/`, with its arguments.
pub fn node(url: &str, arguments: &str) -> Command {
    tools::require("tests/clients/node/node_modules");
    in_folder(tools::on_path("node"), "node", url, arguments)
}

/// `ruby` or `sidekiq`, run in `ruby/`.
pub fn ruby(url: &str, program: &str, arguments: &str) -> Command {
    let mut command = in_folder(tools::on_path(program), "ruby", url, arguments);
    command.env("REDIS_URL", url);
    command
}

/// The URL of a database behind `host:port`.
pub fn url(address: &str, database: u8) -> String {
    format!("redis://{address}/{database}")
}

fn in_folder(mut command: Command, folder: &str, url: &str, arguments: &str) -> Command {
    command.current_dir(tools::root().join("tests/clients").join(folder));
    command.args(arguments.split(' ')).env("TEST_URL", url);
    command
}
