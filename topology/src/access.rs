//! The ACL users through which proxies reach the data servers.
//!
//! The dashboard creates them at run time and never saves them, so a restarted server admits no proxy until
//! the dashboard has looked at it. The servers enforce the rules, which is what keeps a script from running
//! a command that the proxy would refuse.
//!
//! Only a server sees what a script does. So for each of the cluster's [users](crate::users) that may run
//! scripts, a proxy has *script users* with that user's rules. Around a restricted client's script it logs in
//! three times on the connection that it always uses: as its *powerless* user, as the script user, and afterwards
//! as itself again. A failed AUTH leaves a connection as it was, so if the script user is missing the script
//! runs with no permission rather than with the proxy's.

/// Starts the name of every user that Slotway creates.
pub const USER_PREFIX: &str = "slotway-";

/// What a proxy itself sends while it is logged in as a script user or as its powerless user. Scripts cannot
/// call the first two, and ECHO shows nothing.
pub const PASSING_RULES: [&str; 3] = ["+auth", "+client|caching", "+echo"];

/// All that a [group user](group_user_name) may do: log in as another user.
pub const GROUP_USER_RULES: [&str; 2] = ["+auth", "+hello"];

const MAX_PROXY_ID_BYTES: usize = 64;
const POWERLESS: &str = "powerless";
const GROUP_INFIX: &str = "-group.";

/// What a connection may do. A proxy has one user for each role, all with the same secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Clients' commands and scripts: every key, but nothing that would undermine the cluster or that
    /// answers for one server's keyspace as if it were the whole.
    Data,
    /// Commands that the proxy itself sends to every group. It never runs a script.
    Control,
    /// Scripts that declare no key, and so could be on any group.
    Keyless,
}

// Redis 6.2 cannot subtract a subcommand and every version refuses a name it does not know. So the rules
// subtract a category and whole commands that 6.2 has, and add back subcommands that all versions have.
const COMMON_RULES: &str = "&* +@all -@admin -acl -cluster -migrate -restore-asking -role \
    -flushall -flushdb -swapdb -dbsize -randomkey \
    +client|id +client|tracking +client|caching +client|getredir +client|trackinginfo \
    +client|setname +client|getname +client|info +client|reply +client|unblock";
const CONTROL_RULES: &str = "~* +flushall +flushdb +swapdb +dbsize +randomkey \
    +config|get +config|resetstat +module|list +slowlog +latency +monitor +role \
    +lastsave +save +bgsave +bgrewriteaof +acl|cat +acl|genpass +acl|log +client|kill";

impl Role {
    /// Every role.
    pub const ALL: [Self; 3] = [Self::Data, Self::Control, Self::Keyless];
    /// Those that run scripts.
    pub const SCRIPTING: [Self; 2] = [Self::Data, Self::Keyless];

    /// The role's arguments to ACL SETUSER, for a user that starts with no permission.
    pub fn rules(self) -> impl Iterator<Item = &'static str> {
        let own = match self {
            Self::Data => "~*",
            Self::Control => CONTROL_RULES,
            Self::Keyless => "-keys -scan",
        };
        COMMON_RULES.split_whitespace().chain(own.split_whitespace())
    }

    fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Control => "control",
            Self::Keyless => "keyless",
        }
    }
}

/// The user as which a proxy connects in `role`.
pub fn user_name(proxy_id: &str, role: Role) -> String {
    format!("{USER_PREFIX}{proxy_id}-{}", role.name())
}

/// The user that a proxy passes through on its way to a script user.
pub fn powerless_user_name(proxy_id: &str) -> String {
    format!("{USER_PREFIX}{proxy_id}-{POWERLESS}")
}

/// The user as which a proxy runs, in `role`, the scripts of the cluster's user `user_id`.
pub fn script_user_name(proxy_id: &str, role: Role, user_id: u64) -> String {
    format!("{}.{user_id}", user_name(proxy_id, role))
}

/// The user as which a proxy logs in first, on every connection to a server of `group`. Only that group's servers
/// have it, so a proxy that reaches another group's server under a wrong address gets no further.
pub fn group_user_name(proxy_id: &str, group: u16) -> String {
    format!("{USER_PREFIX}{proxy_id}{GROUP_INFIX}{group}")
}

/// The proxy and the group of a [group user](group_user_name).
pub fn parse_group_user_name(user: &str) -> Option<(&str, u16)> {
    let (proxy_id, group) = user.strip_prefix(USER_PREFIX)?.split_once(GROUP_INFIX)?;
    is_proxy_id(proxy_id).then_some((proxy_id, group.parse().ok()?))
}

/// What one of a proxy's users is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Powerless,
    Role(Role),
    Scripts { role: Role, user_id: u64 },
}

/// The proxy that `user` belongs to and what it is for, if it is a proxy's user other than a group user.
pub fn parse_user_name(user: &str) -> Option<(&str, Purpose)> {
    let (proxy_id, rest) = user.strip_prefix(USER_PREFIX)?.rsplit_once('-')?;
    let role = |name: &str| Role::ALL.into_iter().find(|role| role.name() == name);
    let purpose = match rest.split_once('.') {
        Some((name, user_id)) => Purpose::Scripts { role: role(name)?, user_id: user_id.parse().ok()? },
        None if rest == POWERLESS => Purpose::Powerless,
        None => Purpose::Role(role(rest)?),
    };
    is_proxy_id(proxy_id).then_some((proxy_id, purpose))
}

/// The proxy that `user` belongs to, if it is a proxy's user.
pub fn proxy_of_user(user: &str) -> Option<&str> {
    let of_group = || parse_group_user_name(user).map(|(proxy_id, _)| proxy_id);
    parse_user_name(user).map(|(proxy_id, _)| proxy_id).or_else(of_group)
}

/// Whether `id` can name a proxy: 1 to 64 ASCII letters and digits. It becomes part of user and key names.
pub fn is_proxy_id(id: &str) -> bool {
    (1..=MAX_PROXY_ID_BYTES).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_proxys_users_lead_back_to_it() {
        for role in Role::ALL {
            assert_eq!(proxy_of_user(&user_name("a1", role)), Some("a1"));
        }
        assert_eq!(parse_user_name(&powerless_user_name("a1")), Some(("a1", Purpose::Powerless)));
        assert_eq!(proxy_of_user(&group_user_name("a1", 7)), Some("a1"));
        let purpose = Purpose::Scripts { role: Role::Keyless, user_id: 7 };
        assert_eq!(parse_user_name(&script_user_name("a1", Role::Keyless, 7)), Some(("a1", purpose)));
        for foreign in ["default", "slotway-a1-data.x", "slotway-admin", "slotway-a1-admin", "slotway--data"]
        {
            assert_eq!(proxy_of_user(foreign), None);
        }
    }
}
