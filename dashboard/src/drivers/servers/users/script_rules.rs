//! A cluster user's rules, restated for the server users as which its scripts run.
//!
//! A server refuses a rule with a name that it does not know, and versions differ in their categories and in
//! what they can subtract. So each command that is allowed is named, from the server's own list.

use slotway_link::CallError;
use slotway_protocol::Value;
use slotway_protocol::acl::{self, ForeignCommand, Selector, Vocabulary};
use slotway_protocol::command::{self, Categories, Command, CommandId, Flags, Route};
use slotway_topology::access::{PASSING_RULES, Role};
use slotway_topology::users::User;

use crate::drivers::permit::Guarded;

type Rules = Vec<Vec<u8>>;

/// The commands of one run of a server.
pub(super) struct KnownCommands {
    commands: Vec<Offered>,
    /// Redis 6.2 lists no subcommands, and has neither selectors nor one-way key patterns.
    is_redis_6: bool,
}

struct Offered {
    name: Vec<u8>,
    categories: Categories,
    subcommands: Vec<Vec<u8>>,
}

impl KnownCommands {
    pub(super) async fn fetch(connection: &mut Guarded) -> Result<Self, CallError> {
        let reply = connection.call(&["COMMAND"]).await?;
        let name = |entry: &Value| Some(entry.as_array()?.first()?.as_bytes()?.to_ascii_lowercase());
        let offered = |entry: &Value| {
            let fields = entry.as_array()?;
            let subcommands = fields.get(9).and_then(Value::as_array).unwrap_or_default();
            Some(Offered {
                name: name(entry)?,
                categories: ForeignCommand::categories_in(fields),
                subcommands: subcommands.iter().filter_map(name).collect(),
            })
        };
        let commands: Vec<_> = reply.as_array().unwrap_or_default().iter().filter_map(offered).collect();
        Ok(Self { is_redis_6: commands.iter().all(|it| it.subcommands.is_empty()), commands })
    }

    /// Arguments to ACL SETUSER that allow what both `user` and `role` do. They allow no script at all if this
    /// server cannot enforce the user's rules.
    pub(super) fn rules(&self, user: &User, role: Role) -> Rules {
        let mut rules = Rules::from(PASSING_RULES.map(Vec::from));
        let Some(user) = user.parse().ok().filter(|user| !(self.is_redis_6 && user.needs_redis_7())) else {
            return rules;
        };
        let mut ceiling = acl::User::new(b"", false);
        ceiling
            .apply_all(&Vec::from_iter(role.rules()), &Vocabulary::TABLE)
            .expect("a role's rules are valid");
        let ceiling = ceiling.selectors().next().expect("a user has permissions of its own");
        for (index, selector) in user.selectors().enumerate() {
            let keys = if role == Role::Keyless { Vec::new() } else { selector.key_rules() };
            let commands = self.commands.iter().flat_map(|offered| self.grants(offered, selector, ceiling));
            let own = [keys, vec![b"resetchannels".to_vec()], selector.channel_rules(), commands.collect()]
                .concat();
            match index {
                0 => rules.extend(own),
                _ => rules.push([b"(", &own.join(&b' ')[..], b")"].concat()),
            }
        }
        rules
    }

    fn grants(&self, offered: &Offered, selector: &Selector, ceiling: &Selector) -> Rules {
        let grant = |name: &[u8]| [b"+", name].concat();
        let Some(command) = command::lookup(&offered.name) else {
            let foreign = ForeignCommand { name: &offered.name, categories: offered.categories };
            let is_allowed = selector.allows_foreign(foreign) && ceiling.allows_foreign(foreign);
            return Vec::from_iter(is_allowed.then(|| grant(&offered.name)));
        };
        let is_within_reach = |command: &Command| {
            let has_use = command.route == Route::Script || !command.flags.contains(Flags::NOSCRIPT);
            // Redis 6.2 lets the patterns of SORT read any key.
            let leaks = self.is_redis_6 && command.id == CommandId::Sort && !selector.reads_all_keys();
            has_use && !leaks && ceiling.allows_command(command)
        };
        let is_allowed = |command: &Command| is_within_reach(command) && selector.allows_command(command);
        if is_allowed(command) && command.subcommands.iter().all(is_allowed) {
            return vec![grant(&offered.name)];
        }
        let is_offered = |name: &&[u8]| self.is_redis_6 || offered.subcommands.iter().any(|it| it == name);
        let subcommands = command.subcommands.iter().filter(|it| is_allowed(it)).map(|it| it.name.as_bytes());
        let exceptions = selector.first_arguments(command).filter(|_| is_within_reach(command));
        let exceptions = exceptions.map(|argument| grant(&[&offered.name[..], b"|", argument].concat()));
        subcommands.filter(is_offered).map(grant).chain(exceptions).collect()
    }
}
