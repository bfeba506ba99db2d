//! The ACL users through which proxies and replicas reach a server.
//!
//! They are never saved, so a server that restarts admits none of them until the dashboard has looked at it.

pub(super) mod saved;

mod script_rules;
mod wanted;

pub(crate) use saved::save_without_users;
pub(super) use wanted::{Basis, replica_credentials};

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_link::CallError;
use slotway_topology::access::{self, Purpose, Role};
use slotway_topology::users::User;

use super::strings;
use super::users::script_rules::KnownCommands;
use crate::drivers::permit::Guarded;

/// Followed by a replica's run id. A user for each run lets one replica be cut off without the others.
const REPLICA_PREFIX: &str = "slotway-replica-";
/// Valkey's dual-channel replication fetches its snapshot with SYNC.
pub(super) const REPLICA_RULES: [&str; 4] = ["+psync", "+sync", "+replconf", "+ping"];
const RUN_ID_BYTES: usize = 40;
/// Keeps each call short enough for its timeout.
const USERS_PER_CALL: usize = 32;
/// A connection that clients share is a script user for as long as a script takes to arrive, and deleting the
/// user would close it. So the user first has no permission for this long.
const SCRIPT_USER_GRACE: Duration = Duration::from_secs(10);

/// Users by name, each with the hash of its password.
pub(crate) type Wanted<'a> = BTreeMap<String, (String, UserKind<'a>)>;

#[derive(Clone, Copy)]
pub(crate) enum UserKind<'a> {
    Powerless,
    Group,
    Scripts(Role, &'a User),
    Proxy(Role),
    Replica,
}

/// What has been done on this connection to a user.
#[derive(PartialEq)]
enum Known {
    Nothing,
    /// Nothing, and it is turned off.
    Off,
    /// It has the password with this hash, and for a script user the rules of this revision.
    Set(String, u64),
    Disabled(Instant),
}

/// Slotway's users on one run of a server.
pub(super) struct Users {
    known: BTreeMap<String, Known>,
    /// The ids of their proxies, unless a user has come or gone since those were worked out.
    proxies: Option<Arc<[String]>>,
    /// Fetched when the first script user is needed.
    known_commands: Option<KnownCommands>,
}

fn run_of_user(user: &str) -> Option<&str> {
    user.strip_prefix(REPLICA_PREFIX).filter(|run_id| run_id.len() == RUN_ID_BYTES)
}

/// The order in which users are created. They are removed in the opposite one, so that a proxy that can log in
/// always has its powerless user, without which a script would run with the proxy's own permissions.
fn rank(name: &str) -> u8 {
    match access::parse_user_name(name) {
        Some((_, Purpose::Powerless)) => 0,
        // It is the first that a proxy logs in as, so it stands for all the others.
        None if access::parse_group_user_name(name).is_some() => 3,
        Some((_, Purpose::Scripts { .. })) => 1,
        Some((_, Purpose::Role(_))) | None => 2,
    }
}

impl Users {
    pub(super) async fn list(connection: &mut Guarded) -> Result<Self, CallError> {
        let reply = connection.call(&["ACL", "LIST"]).await?;
        let ours = strings(&reply).filter_map(|line| {
            let mut words = line.split(|&byte| byte == b' ').skip(1);
            let name = str::from_utf8(words.next()?).ok()?;
            access::proxy_of_user(name).or(run_of_user(name))?;
            Some((
                name.to_owned(),
                if words.any(|word| word == b"off") { Known::Off } else { Known::Nothing },
            ))
        });
        Ok(Self { known: ours.collect(), proxies: None, known_commands: None })
    }

    /// Whether any is turned off, which shows that the server has read them from a file.
    pub(super) fn are_from_file(&self) -> bool {
        self.known.values().any(|known| *known == Known::Off)
    }

    /// The names of those that can log in.
    pub(super) fn enabled(&self) -> Vec<&str> {
        self.known.iter().filter(|(_, known)| **known != Known::Off).map(|(name, _)| name.as_str()).collect()
    }

    /// The ids of the proxies that have a user.
    pub(super) fn proxies(&mut self) -> Arc<[String]> {
        let list = || {
            let ids: BTreeSet<_> = self.known.keys().filter_map(|name| access::proxy_of_user(name)).collect();
            ids.into_iter().map(str::to_owned).collect()
        };
        self.proxies.get_or_insert_with(list).clone()
    }

    /// The runs of replicas that have a user.
    pub(super) fn replicas(&self) -> BTreeSet<String> {
        let names = self.known.range(REPLICA_PREFIX.to_owned()..).map(|(name, _)| name);
        let names = names.take_while(|name| name.starts_with(REPLICA_PREFIX));
        names.filter_map(|name| run_of_user(name)).map(str::to_owned).collect()
    }

    /// Those that are only waiting to be removed count too.
    pub(super) fn count(&self) -> usize {
        self.known.len()
    }

    /// Removes the others, and returns whether there were any.
    pub(super) async fn keep_only(
        &mut self,
        connection: &mut Guarded,
        wanted: &Wanted<'_>,
    ) -> Result<bool, CallError> {
        let (mut unwanted, mut retiring) = (Vec::new(), Vec::new());
        for (name, known) in self.known.iter().filter(|(name, _)| !wanted.contains_key(*name)) {
            let is_admitted = |proxy_id| wanted.contains_key(&access::powerless_user_name(proxy_id));
            match known {
                _ if !access::proxy_of_user(name).is_some_and(is_admitted) => unwanted.push(name.clone()),
                _ if access::parse_group_user_name(name).is_some() => unwanted.push(name.clone()),
                Known::Off => unwanted.push(name.clone()),
                Known::Disabled(since) if since.elapsed() >= SCRIPT_USER_GRACE => unwanted.push(name.clone()),
                Known::Disabled(_) => {}
                Known::Nothing | Known::Set(..) => retiring.push(name.clone()),
            }
        }
        let has_removed = !unwanted.is_empty();
        self.remove(connection, unwanted).await?;
        for names in retiring.chunks(USERS_PER_CALL) {
            let disable = |name: &String| {
                let (hash, _) = &wanted[&access::powerless_user_name(access::proxy_of_user(name)?)];
                Some([set_user(name, hash), access::PASSING_RULES.map(Vec::from).into()].concat())
            };
            run_all(connection, &Vec::from_iter(names.iter().filter_map(disable))).await?;
            self.known.extend(names.iter().map(|name| (name.clone(), Known::Disabled(Instant::now()))));
        }
        Ok(has_removed)
    }

    /// Removes the users of the proxies whose ids are `chosen`.
    pub(super) async fn remove_proxies(
        &mut self,
        connection: &mut Guarded,
        chosen: impl Fn(&str) -> bool,
    ) -> Result<(), CallError> {
        let names = self.known.keys().filter(|name| access::proxy_of_user(name).is_some_and(&chosen));
        self.remove(connection, names.cloned().collect()).await
    }

    /// None of their commands runs after this returns. DELUSER alone would close their connections only some time
    /// later.
    ///
    /// A connection can change from one of its proxy's users to another, but only to one that is still on, and
    /// each user's connections are closed after it is turned off. So none slips through.
    async fn remove(&mut self, connection: &mut Guarded, mut unwanted: Vec<String>) -> Result<(), CallError> {
        unwanted.sort_by_key(|name| std::cmp::Reverse(rank(name)));
        for names in unwanted.chunks(USERS_PER_CALL) {
            let steps = names.iter().flat_map(|name| {
                [
                    vec!["ACL", "SETUSER", name, "off"],
                    vec!["CLIENT", "KILL", "USER", name],
                    vec!["ACL", "DELUSER", name],
                ]
            });
            run_all(connection, &steps.collect::<Vec<_>>()).await?;
            names.iter().for_each(|name| drop(self.known.remove(name)));
            self.proxies = None;
        }
        Ok(())
    }

    /// Creates those that are missing or out of date, and returns whether there were any.
    pub(super) async fn add(
        &mut self,
        connection: &mut Guarded,
        wanted: &Wanted<'_>,
    ) -> Result<bool, CallError> {
        let goal = |(hash, kind): &(String, UserKind<'_>)| {
            Known::Set(hash.clone(), if let UserKind::Scripts(_, user) = kind { user.revision } else { 0 })
        };
        let mut missing: Vec<_> =
            wanted.iter().filter(|(name, want)| self.known.get(*name) != Some(&goal(want))).collect();
        missing.sort_by_key(|(name, _)| rank(name));
        let (mut script_rules, mut refusal) = (HashMap::new(), Ok(()));
        let stages = missing.chunk_by(|(one, _), (other, _)| rank(one) == rank(other));
        for users in stages.flat_map(|stage| stage.chunks(USERS_PER_CALL)) {
            let outcome = self.set(connection, users, &mut script_rules).await;
            match outcome {
                Ok(()) => self.known.extend(users.iter().map(|(name, want)| (name.to_string(), goal(want)))),
                // Without its script users a proxy can still serve everything else.
                Err(CallError::Reply(_)) if matches!(users[0].1.1, UserKind::Scripts(..)) => {
                    refusal = outcome
                }
                Err(error) => return Err(error),
            }
        }
        refusal.map(|()| !missing.is_empty())
    }

    /// `script_rules` keeps those of each user and role, which are the same for every proxy.
    async fn set(
        &mut self,
        connection: &mut Guarded,
        users: &[(&String, &(String, UserKind<'_>))],
        script_rules: &mut HashMap<(u64, Role), Vec<Vec<u8>>>,
    ) -> Result<(), CallError> {
        let mut commands = Vec::new();
        for (name, (hash, kind)) in users {
            let mut command = set_user(name, hash);
            match *kind {
                UserKind::Powerless => command.extend(access::PASSING_RULES.map(Vec::from)),
                UserKind::Group => command.extend(access::GROUP_USER_RULES.map(Vec::from)),
                UserKind::Proxy(role) => command.extend(role.rules().map(Vec::from)),
                UserKind::Replica => command.extend(REPLICA_RULES.map(Vec::from)),
                UserKind::Scripts(role, user) => {
                    let known_commands = match &self.known_commands {
                        Some(known_commands) => known_commands,
                        None => self.known_commands.insert(KnownCommands::fetch(connection).await?),
                    };
                    let rules = script_rules
                        .entry((user.id, role))
                        .or_insert_with(|| known_commands.rules(user, role));
                    command.extend_from_slice(rules);
                }
            }
            commands.push(command);
            // Listed before it exists, so that a user which a failure left behind is removed in its turn.
            self.known.insert(name.to_string(), Known::Nothing);
            self.proxies = None;
        }
        run_all(connection, &commands).await
    }
}

/// The start of a command that gives a user this password and no permission.
fn set_user(name: &str, hash: &str) -> Vec<Vec<u8>> {
    ["ACL", "SETUSER", name, "reset", "on", &format!("#{hash}")].map(Vec::from).into()
}

async fn run_all<A: AsRef<[u8]>>(connection: &mut Guarded, commands: &[Vec<A>]) -> Result<(), CallError> {
    connection.pipeline(commands).await?.into_iter().try_for_each(|reply| CallError::check(reply).map(drop))
}

/// Removes every user of Slotway's from a server that is not, or no longer, part of the cluster.
pub(crate) async fn remove_users(connection: &mut Guarded) -> Result<(), CallError> {
    Users::list(connection).await?.keep_only(connection, &Wanted::new()).await.map(drop)
}

/// The ids of the proxies that have users on a server.
pub(crate) async fn admitted_proxies(connection: &mut Guarded) -> Result<Vec<String>, CallError> {
    Ok(Users::list(connection).await?.proxies().to_vec())
}
