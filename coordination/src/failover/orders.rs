//! What one server should be, given what is stored.

use slotway_topology::Group;

use super::{Ownership, Phase, ProbeResult, Quarantine, Record, Role};

/// Which of Slotway's users a server should have. Those of fenced proxies and of former members always go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Every proxy's and every member's.
    Open,
    /// Those that it has.
    Unchanged,
    /// None.
    Shut,
}

/// Users are removed before the role is changed, and added after.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Orders {
    /// `None` leaves the role as it is.
    pub role: Option<Role>,
    pub access: Access,
}

/// The orders for the server at `address`, which was just seen as `own` and judged as `ownership`.
pub fn orders(
    group: &Group,
    record: &Record,
    address: &str,
    (own, ownership): (&ProbeResult, &Ownership),
    primary: Option<&ProbeResult>,
) -> Orders {
    let is_primary = address == group.primary;
    let (role, access) = match ownership {
        // Proxies may still be using these processes, which are the group's own. Any other is left as it is.
        Ownership::Quarantined(Quarantine::Unproven) => (None, Access::Shut),
        Ownership::Quarantined(_) if is_primary && own.run_id == record.run_id => (None, Access::Shut),
        Ownership::Quarantined(_) => (None, Access::Unchanged),
        _ if is_primary => primary_orders(record, own),
        _ => replica_orders(group, record, address, own, primary.filter(|seen| record.clears(seen))),
    };
    Orders {
        role: role.filter(|_| !record.is_in_maintenance()),
        // Nobody may read what a replica holds until the group's data has replaced it.
        access: if *ownership == Ownership::Waived && !is_primary { Access::Shut } else { access },
    }
}

fn primary_orders(record: &Record, own: &ProbeResult) -> (Option<Role>, Access) {
    match record.phase {
        _ if record.run_id.is_empty() => (None, Access::Open),
        // This is the fence that keeps a primary that restarted empty from being copied or used.
        _ if !record.clears(own) => (None, Access::Shut),
        Phase::Down { .. } | Phase::Detaching => (None, Access::Unchanged),
        Phase::Promoting { planned: true, .. } => (Some(Role::Parked), Access::Unchanged),
        Phase::Promoting { planned: false, .. } => (Some(Role::Parked), Access::Shut),
        _ => (Some(Role::Primary), Access::Open),
    }
}

fn replica_orders(
    group: &Group,
    record: &Record,
    address: &str,
    own: &ProbeResult,
    primary: Option<&ProbeResult>,
) -> (Option<Role>, Access) {
    // Proxies that have not heard of a failover take a former primary for the present one. Shutting it ends
    // their connections, and it is a replica before they can make new ones.
    let access = match own.role {
        Role::Primary => Access::Shut,
        _ if own.follows(&group.primary) => Access::Open,
        _ => Access::Unchanged,
    };
    let is_member = record.member(address, own).is_some();
    match &record.phase {
        Phase::Promoting { to, run_id, planned } if to == address && *run_id == own.run_id => {
            // An old primary that went on past the fork, if only by a PING, would need a full sync.
            let may_lead = !planned || primary.is_some_and(|primary| primary.role == Role::Parked);
            (may_lead.then_some(Role::Primary), Access::Unchanged)
        }
        Phase::Detaching | Phase::Promoting { planned: false, .. } => {
            (is_member.then_some(Role::Parked), access)
        }
        // Its copy may be the only one.
        Phase::Down { .. } | Phase::Promoting { .. } => (None, access),
        _ => {
            // A replica that is turned away waits a second before it tries again.
            let is_expected = primary.is_some_and(|primary| {
                primary.role == Role::Primary
                    && primary.history == record.history
                    && primary.replica_users.contains(&own.run_id)
            });
            ((is_member && is_expected).then(|| Role::Following(group.primary.clone())), access)
        }
    }
}
