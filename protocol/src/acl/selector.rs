//! One set of permissions: commands, and the keys and channels they may be given.

use super::{Denial, Refused, Vocabulary, has_no_spaces};
use crate::command::{self, Categories, Command, CommandId, Flags, Group, KeyFlags};
use crate::{Request, glob};

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN_NAME: &str = "Unknown command or category name in ACL";

#[derive(Clone, PartialEq)]
struct KeyPattern {
    pattern: Vec<u8>,
    reads: bool,
    writes: bool,
}

/// A request is allowed if one selector allows its command, all its keys and all its channels.
#[derive(Clone)]
pub struct Selector {
    commands: [bool; CommandId::COUNT],
    /// Commands that are allowed only with this first argument.
    first_arguments: Vec<(CommandId, Vec<u8>)>,
    /// The command rules since the last `+@all` or `-@all`, which is the first.
    command_rules: Vec<Vec<u8>>,
    all_keys: bool,
    keys: Vec<KeyPattern>,
    all_channels: bool,
    channels: Vec<Vec<u8>>,
}

/// What `request` does to a key whose specification says `declared`, for commands where that depends on options.
pub fn key_flags(command: &Command, request: &Request<'_>, declared: KeyFlags) -> KeyFlags {
    let mentions = |first: usize, word: &str| (first..request.len()).any(|at| request.arg_is(at, word));
    let read_and_write = KeyFlags::RW.with(KeyFlags::ACCESS).with(KeyFlags::UPDATE);
    match command.id {
        CommandId::Set if mentions(3, "get") => read_and_write,
        CommandId::Set => KeyFlags::OW.with(KeyFlags::UPDATE),
        CommandId::Bitfield if mentions(2, "set") || mentions(2, "incrby") => read_and_write,
        CommandId::Bitfield => KeyFlags::RO.with(KeyFlags::ACCESS),
        _ => declared,
    }
}

impl Selector {
    pub(super) fn new(all_channels: bool) -> Self {
        Self {
            commands: [false; CommandId::COUNT],
            first_arguments: Vec::new(),
            command_rules: vec![b"-@all".to_vec()],
            all_keys: false,
            keys: Vec::new(),
            all_channels,
            channels: Vec::new(),
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], vocabulary: &Vocabulary<'_>) -> Result<(), &'static str> {
        match &*rule.to_ascii_lowercase() {
            word @ (b"allkeys" | b"~*" | b"resetkeys") => {
                (self.all_keys, self.keys) = (word != b"resetkeys", Vec::new())
            }
            word @ (b"allchannels" | b"&*" | b"resetchannels") => {
                (self.all_channels, self.channels) = (word != b"resetchannels", Vec::new());
            }
            b"allcommands" | b"+@all" => self.set_all_commands(true),
            b"nocommands" | b"-@all" => self.set_all_commands(false),
            [b'~' | b'%', ..] => return self.add_key_pattern(rule),
            [b'&', ..] => return self.add_channel_pattern(&rule[1..]),
            [sign @ (b'+' | b'-'), name @ ..] => {
                return self.apply_command_rule(*sign == b'+', name, vocabulary);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn set_all_commands(&mut self, allowed: bool) {
        self.commands.fill(allowed);
        self.first_arguments.clear();
        self.command_rules = vec![if allowed { b"+@all" } else { b"-@all" }.to_vec()];
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        if self.all_keys {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have \
                        any effect. Try 'resetkeys' to start with an empty list of patterns",
            );
        }
        let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?;
        let access = if tilde == 0 { b"RW".to_vec() } else { rule[1..tilde].to_ascii_uppercase() };
        let pattern = &rule[tilde + 1..];
        if access.is_empty() || !access.iter().all(|letter| b"RW".contains(letter)) || !has_no_spaces(pattern)
        {
            return Err(SYNTAX);
        }
        let (reads, writes) = (access.contains(&b'R'), access.contains(&b'W'));
        match self.keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.reads, known.writes) = (known.reads || reads, known.writes || writes),
            None => self.keys.push(KeyPattern { pattern: pattern.to_vec(), reads, writes }),
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), &'static str> {
        if self.all_channels {
            return Err(
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not \
                        have any effect. Try 'resetchannels' to start with an empty list of channels",
            );
        }
        if !has_no_spaces(pattern) {
            return Err(SYNTAX);
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.to_vec());
        }
        Ok(())
    }

    fn apply_command_rule(
        &mut self,
        allowed: bool,
        name: &[u8],
        vocabulary: &Vocabulary<'_>,
    ) -> Result<(), &'static str> {
        if let Some(category) = name.strip_prefix(b"@") {
            let category = Categories::from_name(category).ok_or(UNKNOWN_NAME)?;
            for command in command::all().filter(|command| command.categories.contains(category)) {
                self.set_command(command, allowed);
            }
        } else if let Some(command) = vocabulary.named(name) {
            std::iter::once(command)
                .chain(command.subcommands)
                .for_each(|command| self.set_command(command, allowed));
        } else if name.contains(&b'|')
            || name.is_empty()
            || !has_no_spaces(name)
            || !(vocabulary.is_foreign)(name)
        {
            self.allow_first_argument(name, allowed, vocabulary)?;
        }
        let is_superseded = |rule: &[u8]| {
            rule.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"|"))
        };
        self.command_rules.retain(|rule| !is_superseded(&rule[1..]));
        self.command_rules.push([if allowed { b"+" } else { b"-" }, name].concat());
        Ok(())
    }

    fn set_command(&mut self, command: &Command, allowed: bool) {
        self.commands[command.id as usize] = allowed;
        self.first_arguments.retain(|(id, _)| *id != command.id);
    }

    fn allow_first_argument(
        &mut self,
        name: &[u8],
        allowed: bool,
        vocabulary: &Vocabulary<'_>,
    ) -> Result<(), &'static str> {
        let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allowed).ok_or(UNKNOWN_NAME)?;
        let (command, argument) = (vocabulary.named(&name[..bar]).ok_or(UNKNOWN_NAME)?, &name[bar + 1..]);
        if command.name.contains('|') {
            return Err("Allowing first-arg of a subcommand is not supported");
        }
        if argument.is_empty() || !has_no_spaces(argument) {
            return Err(SYNTAX);
        }
        if !command.subcommands.is_empty() {
            return Err(UNKNOWN_NAME);
        }
        self.first_arguments.push((command.id, argument.to_vec()));
        Ok(())
    }

    #[inline]
    pub(super) fn check(&self, command: &Command, request: &Request<'_>) -> Result<(), Denial> {
        if !self.commands[command.id as usize] && !self.makes_exception(command, request) {
            return Err(Denial::COMMAND);
        }
        if !self.all_keys {
            self.check_keys(command, request)?;
        }
        if !self.all_channels && command.group == Group::Pubsub {
            self.check_channels(command, request)?;
        }
        Ok(())
    }

    fn makes_exception(&self, command: &Command, request: &Request<'_>) -> bool {
        let first = request.get(1).unwrap_or_default();
        command.flags.contains(Flags::NO_AUTH)
            || self
                .first_arguments
                .iter()
                .any(|(id, argument)| *id == command.id && argument.eq_ignore_ascii_case(first))
    }

    fn check_keys(&self, command: &Command, request: &Request<'_>) -> Result<(), Denial> {
        for (position, declared) in command.keys(request).with_flags() {
            let flags = key_flags(command, request, declared);
            let reads = flags.contains(KeyFlags::ACCESS);
            let writes = flags.intersects(KeyFlags::INSERT.with(KeyFlags::DELETE).with(KeyFlags::UPDATE));
            if !self.allows_key(request.arg(position), reads, writes) {
                return Err(Denial { refused: Refused::Key, position });
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn allows_key(&self, name: &[u8], reads: bool, writes: bool) -> bool {
        let mut sufficient = self.keys.iter().filter(|key| (key.reads || !reads) && (key.writes || !writes));
        self.all_keys || sufficient.any(|key| glob::matches(&key.pattern, name))
    }

    fn check_channels(&self, command: &Command, request: &Request<'_>) -> Result<(), Denial> {
        let mut positions = match command.id {
            CommandId::Publish | CommandId::Spublish => 1..2,
            CommandId::Subscribe | CommandId::Ssubscribe | CommandId::Psubscribe => 1..request.len(),
            _ => return Ok(()),
        };
        let is_pattern = command.id == CommandId::Psubscribe;
        match positions.find(|&position| !self.allows_channel(request.arg(position), is_pattern)) {
            Some(position) => Err(Denial { refused: Refused::Channel, position }),
            None => Ok(()),
        }
    }

    /// A pattern is allowed only if it is literally one of ours.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_channels
            || self
                .channels
                .iter()
                .any(|ours| if is_pattern { ours == name } else { glob::matches(ours, name) })
    }

    /// Whether `command` is allowed with any arguments, keys and channels aside.
    pub fn allows_command(&self, command: &Command) -> bool {
        self.commands[command.id as usize]
    }

    /// The first arguments with which `command` is allowed even if it otherwise is not.
    pub fn first_arguments(&self, command: &Command) -> impl Iterator<Item = &[u8]> {
        self.first_arguments.iter().filter(|(id, _)| *id == command.id).map(|(_, argument)| &argument[..])
    }

    pub fn reads_all_keys(&self) -> bool {
        self.all_keys || self.keys.iter().any(|key| key.reads && key.pattern == b"*")
    }

    /// Whether some keys may only be read, or only be written.
    pub(super) fn has_one_way_keys(&self) -> bool {
        self.keys.iter().any(|key| key.reads != key.writes)
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.all_keys && self.all_channels && self.command_rules == [b"+@all"]
    }

    pub(super) fn command_rules(&self) -> &[Vec<u8>] {
        &self.command_rules
    }

    /// Rules that would rebuild the key patterns.
    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(index, key): (usize, &KeyPattern)| {
            let access: &[u8] = match (key.reads, key.writes) {
                // No pattern may follow `~*`.
                (true, true) if key.pattern == b"*" && index + 1 < self.keys.len() => b"%RW~",
                (true, true) => b"~",
                (true, false) => b"%R~",
                (false, _) => b"%W~",
            };
            [access, &key.pattern].concat()
        };
        if self.all_keys { vec![b"~*".to_vec()] } else { self.keys.iter().enumerate().map(rule).collect() }
    }

    /// Rules that would rebuild the channel patterns.
    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        if self.all_channels { vec![b"&*".to_vec()] } else { self.channels.iter().map(rule).collect() }
    }

    /// Rules that would rebuild this selector.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = if self.all_channels { Vec::new() } else { vec![b"resetchannels".to_vec()] };
        [self.key_rules(), reset, self.channel_rules(), self.command_rules.clone()].concat()
    }
}
