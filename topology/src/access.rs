//! The ACL users through which proxies reach the data servers.
//!
//! The dashboard creates them at run time and never saves them, so a restarted server admits no proxy until
//! the dashboard has looked at it. The servers enforce the rules, which is what keeps a script from running
//! a command that the proxy would refuse.

/// Starts the name of every user that Slotway creates.
pub const USER_PREFIX: &str = "slotway-";

const MAX_PROXY_ID_BYTES: usize = 64;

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
    +lastsave +save +bgsave +bgrewriteaof +acl|cat +acl|genpass";

impl Role {
    /// Every role.
    pub const ALL: [Self; 3] = [Self::Data, Self::Control, Self::Keyless];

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

/// The proxy that `user` belongs to, if it is a proxy's user.
pub fn proxy_of_user(user: &str) -> Option<&str> {
    let (proxy_id, role) = user.strip_prefix(USER_PREFIX)?.rsplit_once('-')?;
    (is_proxy_id(proxy_id) && Role::ALL.iter().any(|known| known.name() == role)).then_some(proxy_id)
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
        for foreign in ["default", "slotway-admin", "slotway-a1-admin", "slotway--data"] {
            assert_eq!(proxy_of_user(foreign), None);
        }
    }
}
