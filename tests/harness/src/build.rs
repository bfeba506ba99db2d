//! The two builds of Slotway that a test of an upgrade mixes.

use std::ffi::OsStr;
use std::process::Command;

use crate::tools;

/// Which `slotway` program a part runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Build {
    /// The one under test.
    #[default]
    Current,
    /// Version 0.1.0, as it was released.
    Released,
}

impl Build {
    /// The program, without arguments.
    pub fn command(self) -> Command {
        match self {
            Self::Current => tools::slotway(),
            Self::Released => tools::released(),
        }
    }

    /// A copy of `command` that runs this build in the place of the other, even under a wrapper such as `nsenter`.
    pub(crate) fn substitute_in(self, command: &Command) -> Command {
        let [current, released, chosen] = [Self::Current, Self::Released, self].map(Self::command);
        let is_slotway = |word: &OsStr| word == current.get_program() || word == released.get_program();
        let words = Vec::from_iter([command.get_program()].into_iter().chain(command.get_args()));
        assert!(words.iter().any(|word| is_slotway(word)), "{command:?} does not run slotway");
        let mut words =
            words.into_iter().map(|word| if is_slotway(word) { chosen.get_program() } else { word });
        let mut copy = Command::new(words.next().expect("the program comes first"));
        copy.args(words);
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => copy.env(name, value),
                None => copy.env_remove(name),
            };
        }
        if let Some(folder) = command.get_current_dir() {
            copy.current_dir(folder);
        }
        copy
    }
}
