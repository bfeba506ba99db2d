//! Rules applied to commands that are not in the table, such as a module's.

use super::{Denial, Refused, Selector, User};
use crate::Value;
use crate::command::Categories;

/// What rules need to know of a command that only a server can describe.
#[derive(Clone, Copy, Debug)]
pub struct ForeignCommand<'a> {
    pub name: &'a [u8],
    pub categories: Categories,
}

impl ForeignCommand<'_> {
    /// The categories in an entry of COMMAND's reply. A module seldom declares any, so its flags count too:
    /// `-@write` should stop every write.
    pub fn categories_in(entry: &[Value]) -> Categories {
        let words = |index: usize| {
            entry.get(index).and_then(Value::as_array).unwrap_or_default().iter().filter_map(Value::as_bytes)
        };
        let declared = words(6).filter_map(|name| Categories::from_name(name.strip_prefix(b"@")?));
        let implied = words(2).map(|flag| match flag {
            b"write" => Categories::WRITE,
            b"readonly" => Categories::READ,
            _ => Categories::NONE,
        });
        declared.chain(implied).fold(Categories::NONE, Categories::with)
    }
}

impl Selector {
    /// Whether the last rule that covers `command` allows it.
    pub fn allows_foreign(&self, command: ForeignCommand<'_>) -> bool {
        let covers = |subject: &[u8]| match subject.strip_prefix(b"@") {
            Some(b"all") => true,
            Some(name) => Categories::from_name(name).is_some_and(|it| command.categories.contains(it)),
            None => subject.eq_ignore_ascii_case(command.name),
        };
        self.command_rules().iter().rfind(|rule| covers(&rule[1..])).is_some_and(|rule| rule[0] == b'+')
    }
}

impl Denial {
    /// [`Self::object`] for a denial from [`User::check_foreign`].
    pub fn foreign_object<'a>(self, command_name: &'a [u8], keys: &'a [Vec<u8>]) -> &'a [u8] {
        if self.refused == Refused::Command { command_name } else { &keys[self.position] }
    }
}

impl User {
    /// Like [`Self::check`]. A command that is not read-only needs full access to its `keys`, among which the
    /// denial's position counts.
    pub fn check_foreign<'a>(
        &self,
        command: ForeignCommand<'_>,
        keys: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Result<(), Denial> {
        let categories = command.categories;
        let writes = categories.contains(Categories::WRITE) || !categories.contains(Categories::READ);
        self.check_with(|selector| {
            if !selector.allows_foreign(command) {
                return Err(Denial::COMMAND);
            }
            let forbidden = keys.clone().position(|key| !selector.allows_key(key, true, writes));
            forbidden.map_or(Ok(()), |position| Err(Denial { refused: Refused::Key, position }))
        })
    }
}
