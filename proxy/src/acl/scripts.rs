//! Has the servers enforce a restricted user's rules inside its scripts.

use crate::base::fault::Fault;
use crate::base::version::Version;
use crate::client::Account;
use crate::session::Groups;

/// Whether every group is known to be able to enforce the rules of `account`.
pub(super) fn can_confine(groups: &Groups, account: &Account) -> bool {
    let is_new = |group| groups.backends.version(group) >= Some(Version::REDIS_7);
    !account.user.needs_redis_7() || groups.gate.routes().topology.groups.iter().all(|group| is_new(group.id))
}

/// Refuses a script of a user whose rules some group cannot enforce, wherever its keys are today.
pub async fn require_confinement(groups: &Groups) -> Result<(), Fault> {
    let is_settled = {
        let account = groups.client.login.account();
        !account.is_limited || can_confine(groups, &account)
    };
    if is_settled {
        return Ok(());
    }
    // A group that does not answer is given the benefit of the doubt. Its script user allows nothing if need be.
    groups.lowest_version().await;
    let is_old = |group| groups.backends.version(group).is_some_and(|version| version < Version::REDIS_7);
    if groups.gate.routes().all_groups()?.into_iter().any(is_old) {
        return Err(Fault::new(
            "NOPERM this user cannot run scripts, because Redis 6.2 cannot enforce its selectors or its %R~ and %W~ \
             patterns inside them. Upgrade the servers to Redis 7, or give the user plain ~ patterns",
        ));
    }
    Ok(())
}
