//! Giving one server the role, stamp and users that the stored state calls for.

use std::collections::BTreeSet;
use std::sync::Arc;

use slotway_coordination::events::Kind;
use slotway_coordination::failover::{Access, Orders, Ownership, Phase, ProbeResult, Record, Role, orders};
use slotway_coordination::state::State;
use slotway_link::{CallError, Credentials, Info};
use slotway_topology::Group;
use slotway_topology::api::Subject;
use tokio::time::Instant;

use super::refusals::Refusals;
use super::settings::{AppliedSettings, note};
use crate::drivers::permit::{Guarded, Permit};
use crate::drivers::servers::observation::Findings;
use crate::drivers::servers::users::saved::UserFile;
use crate::drivers::servers::users::{self, Basis, Users, Wanted};
use crate::drivers::servers::{Servers, abilities, functions};

/// A connection to one run of a server, and what is known to have been done to that run. A new connection
/// starts from nothing, which is what restores a restarted server; every step can be repeated.
pub(super) struct Reconciler {
    pub connection: Guarded,
    /// Whether this run is known to have begun since the dashboard last looked at the address.
    has_restarted: bool,
    users: Option<Users>,
    /// What the users were last brought fully in line with. They are many, so they are not compared on every pass.
    users_basis: Option<Basis>,
    /// The outer `None` until it has been looked for.
    user_file: Option<Option<UserFile>>,
    /// Whether the server started from a file that has Slotway's users, turned off.
    is_from_file: bool,
    /// Whether the role may differ from the one in that file.
    has_unsaved_role: bool,
    settings: AppliedSettings,
    refusals: Refusals,
    /// Why it cannot do its job. The outer `None` while that has to be found out.
    pub inability: Option<Option<String>>,
    lacks_functions: bool,
    has_replica_credentials: bool,
    /// The epoch of the stamp that was last written.
    stamped_epoch: u64,
}

/// A server's place in the stored state.
struct Membership<'a> {
    servers: &'a Servers,
    state: &'a State,
    group: &'a Group,
    record: &'a Record,
    address: &'a str,
    seen: &'a ProbeResult,
}

impl Reconciler {
    /// A server was tried when it joined. It is tried again if it `has_restarted`, perhaps with other settings.
    pub(super) fn new(connection: Guarded, has_restarted: bool) -> Self {
        Self {
            connection,
            has_restarted,
            users: None,
            users_basis: None,
            user_file: None,
            is_from_file: false,
            has_unsaved_role: true,
            settings: AppliedSettings::default(),
            refusals: Refusals::default(),
            inability: (!has_restarted).then_some(None),
            lacks_functions: false,
            has_replica_credentials: false,
            stamped_epoch: 0,
        }
    }

    /// Finds out which users the server has, once.
    pub(super) async fn list_users(&mut self) -> Result<(), CallError> {
        if self.users.is_none() {
            let users = self.users.insert(Users::list(&mut self.connection).await?);
            // No user of ours is the mark of a restart, even one that the dashboard did not see.
            self.lacks_functions = self.has_restarted || users.enabled().is_empty();
            self.is_from_file |= users.are_from_file();
        }
        Ok(())
    }

    /// Has them listed anew.
    pub(super) fn forget_users(&mut self) {
        (self.users, self.users_basis) = (None, None);
    }

    /// The proxies that have users here, once they have been listed.
    pub(super) fn admitted(&mut self) -> Option<Arc<[String]>> {
        self.users.as_mut().map(Users::proxies)
    }

    /// The runs of replicas that have users here.
    pub(super) fn replica_users(&self) -> BTreeSet<String> {
        self.users.as_ref().map(Users::replicas).unwrap_or_default()
    }

    /// Does whatever is missing, and adds to `findings` what could not be done. Users are removed first, so that
    /// nothing delays a fence, and added last, so that proxies reach a restarted server only once it is ready.
    pub(super) async fn reconcile(
        &mut self,
        servers: &Servers,
        (state, group, address): (&Arc<State>, Option<&Group>, &str),
        (info, seen): (&Info, &ProbeResult),
        script_generation: &mut u64,
        findings: &mut Findings,
    ) -> Result<(), CallError> {
        let earlier_basis = self.users_basis.take();
        let record = &group.map(|group| state.record(group.id)).unwrap_or_default();
        let ownership = group.map_or(Ownership::Empty, |group| state.ownership_in(group, address, seen));
        let Orders { role, access } = group.map_or(Orders { role: None, access: Access::Open }, |group| {
            orders(
                group,
                record,
                address,
                (seen, &ownership),
                servers.probe_result(&group.primary).as_deref(),
            )
        });
        if matches!(ownership, Ownership::Quarantined(_)) {
            let (users, connection) = self.users();
            let is_shut_out =
                |proxy_id: &str| access == Access::Shut && state.registrations.contains_key(proxy_id);
            let removed = users.remove_proxies(connection, is_shut_out).await;
            return note(&mut findings.faults, "cannot be fenced", removed).map(drop);
        }
        let has_saved_users = std::mem::take(&mut self.has_restarted) && !self.users().0.enabled().is_empty();
        let basis =
            Basis::new(&servers.config, state, group.map(|it| it.id).or_else(|| servers.joining(address)));
        let mut is_in_line =
            access == Access::Open && earlier_basis.is_some_and(|it| it.wants_the_same(&basis));
        let wanted = match access {
            _ if is_in_line => None,
            Access::Shut => Some(Wanted::new()),
            _ => Some(basis.wanted(record)),
        };
        let faults = &mut findings.faults;
        let removed = match &wanted {
            Some(wanted) => {
                let (users, connection) = self.users();
                note(faults, "cannot be fenced", users.keep_only(connection, wanted).await)?
            }
            None => Some(false),
        };
        let mut acted = removed == Some(true);
        self.settings.apply_settings(&mut self.connection, state).await?;
        faults.extend(self.settings.refused_settings.iter().cloned());
        let library = servers.scripts.library();
        let scripts = self.settings.load_scripts(&mut self.connection, &library, script_generation).await;
        note(faults, "cannot be given scripts", scripts)?;
        if let Some(group) = group {
            let membership = Membership { servers, state, group, record, address, seen };
            acted |= self.apply_membership(&membership, role, findings).await?;
        }
        // Nobody has lost functions yet on a server that is joining, and a replica gets them by replication.
        self.lacks_functions &= group.is_some() && !seen.is_linked;
        if let Some(wanted) = wanted.filter(|_| access == Access::Open) {
            let (users, connection) = self.users();
            let added =
                note(&mut findings.faults, "cannot be given users", users.add(connection, &wanted).await)?;
            is_in_line = removed.is_some() && added.is_some() && users.count() == wanted.len();
            acted |= added == Some(true);
        }
        self.users_basis = is_in_line.then_some(basis);
        let Some(group) = group else { return Ok(()) };
        // Other servers' orders may have been waiting for this.
        if acted {
            servers.probe_now(group);
        }
        let membership = Membership { servers, state, group, record, address, seen };
        self.inspect(&membership, info, has_saved_users, findings).await
    }

    fn users(&mut self) -> (&mut Users, &mut Guarded) {
        (self.users.as_mut().expect("users are listed by the probe"), &mut self.connection)
    }

    /// The steps that depend on the group. Returns whether the role or the stamp was changed.
    async fn apply_membership(
        &mut self,
        membership: &Membership<'_>,
        role: Option<Role>,
        findings: &mut Findings,
    ) -> Result<bool, CallError> {
        let Membership { servers, state, group, record, address, seen } = *membership;
        // Before the limit on writes, which would keep a restarted primary from taking the stamp.
        let mut acted = match self.renew_stamp(membership).await {
            Err(CallError::Reply(cause)) => {
                findings.unstamped = Some(cause);
                false
            }
            outcome => outcome?,
        };
        let faults = &mut findings.faults;
        if record.limits_writes {
            let limited = self.settings.limit_writes(&mut self.connection, group.min_replicas_to_write).await;
            note(faults, "refuses min-replicas-to-write", limited)?;
        }
        let down_after = servers.config.down_after(group);
        let limited = self.settings.limit_silence(&mut self.connection, state, group, down_after).await;
        note(faults, "refuses a lower busy-reply-threshold", limited)?;
        let Some(role) = role else { return Ok(acted) };
        if note(faults, "cannot be given its role", self.take_role(membership, &role).await)? == Some(true) {
            acted = true;
            findings.role_change = announce_role(membership, &role).or(findings.role_change.take());
        }
        if self.lacks_functions && role == Role::Primary && address == group.primary {
            let mut permit = Permit::as_member(&servers.cluster, &mut self.connection, address, seen).await?;
            let restored = functions::restore_if_lost(servers, address, &mut permit).await;
            self.lacks_functions = note(faults, "cannot be given functions", restored)? != Some(true);
        }
        Ok(acted)
    }

    /// Returns whether it wrote a new stamp, rather than none or one that keeps being evicted.
    async fn renew_stamp(&mut self, membership: &Membership<'_>) -> Result<bool, CallError> {
        let Membership { servers, state, group, record, address, seen } = *membership;
        // Later in a planned failover, a write would take the old primary past the point where its successor forks.
        let is_working = matches!(record.phase, Phase::Serving | Phase::Settling | Phase::CatchingUp { .. });
        let is_leading = address == group.primary && record.clears(seen) && seen.role == Role::Primary;
        let is_current = seen.stamp.stamp().is_some_and(|stamp| state.is_current(group, stamp));
        if !is_working || !is_leading || (is_current && self.connection.has_stamp_in_place()) {
            return Ok(false);
        }
        let Some(stamp) = state.stamp(group) else { return Ok(false) };
        Permit::as_member(&servers.cluster, &mut self.connection, address, seen)
            .await?
            .write_stamp(&stamp)
            .await?;
        Ok(std::mem::replace(&mut self.stamped_epoch, stamp.epoch) != stamp.epoch)
    }

    /// Returns whether the role was changed.
    async fn take_role(&mut self, membership: &Membership<'_>, role: &Role) -> Result<bool, CallError> {
        let Membership { servers, state, address, seen, .. } = *membership;
        if matches!(role, Role::Following(_)) && !self.has_replica_credentials {
            let Credentials { user, password } =
                users::replica_credentials(&servers.config, state, &seen.run_id);
            self.connection.call(&["CONFIG", "SET", "masterauth", &password]).await?;
            self.connection.call(&["CONFIG", "SET", "masteruser", &user.unwrap_or_default()]).await?;
            self.has_replica_credentials = true;
        }
        if *role == seen.role {
            return Ok(false);
        }
        let [host, port] = replicaof_arguments(role);
        let mut permit = Permit::as_member(&servers.cluster, &mut self.connection, address, seen).await?;
        permit.call(&["REPLICAOF", &host, &port]).await?;
        self.has_unsaved_role = *role != Role::Parked;
        Ok(true)
    }

    /// Looks for trouble that nothing above would have met. A failover does not wait for this.
    async fn inspect(
        &mut self,
        membership: &Membership<'_>,
        info: &Info,
        has_saved_users: bool,
        findings: &mut Findings,
    ) -> Result<(), CallError> {
        if self.user_file.is_none() {
            self.user_file = Some(UserFile::find(&mut self.connection, info).await?);
        }
        if let (Some(Some(file)), Some(users)) = (&mut self.user_file, &self.users) {
            file.is_open |= has_saved_users;
            file.was_written |= self.is_from_file;
            file.look(&mut self.connection).await?;
            let (command, was_open) = (file.command(), file.is_open);
            self.has_unsaved_role &= file.has_role();
            if was_open || self.has_unsaved_role {
                match file.close(&mut self.connection, &users.enabled()).await {
                    Err(CallError::Reply(cause)) => {
                        findings.open_fence = Some(format!("{command} fails: {cause}"))
                    }
                    outcome => {
                        outcome?;
                        self.has_unsaved_role = false;
                    }
                }
            }
            if was_open && !file.is_open {
                let text = format!("{command} had saved Slotway's users, which are now saved as turned off");
                membership.servers.events.record(Kind::FenceRestored, membership.subject(), text);
            }
        }
        if self.inability.is_none() {
            self.inability = Some(abilities::missing_commands(&mut self.connection).await?);
        }
        findings.faults.extend(self.inability.clone().flatten());
        if membership.address == membership.group.primary && membership.seen.role == Role::Primary {
            let refusal = self.refusals.look(&mut self.connection, info).await;
            findings.refusal = note(&mut findings.faults, "cannot be examined", refusal)?.flatten();
        }
        Ok(())
    }
}

impl Membership<'_> {
    fn subject(&self) -> Subject {
        Subject::server(self.group, self.address)
    }
}

/// Records that a server was given `role`. If somebody else had changed its role, this returns when and how.
fn announce_role(membership: &Membership<'_>, role: &Role) -> Option<(Instant, String)> {
    let Membership { servers, group, record, address, seen, .. } = *membership;
    let was_in_sync = record.member(address, seen).is_some_and(|member| member.in_sync);
    let kind = match (&seen.role, role) {
        (_, Role::Primary | Role::Parked) => None,
        (Role::Primary, _) => Some(Kind::ConvertedToReplica),
        _ if was_in_sync => Some(Kind::ReplicaCorrected),
        _ => Some(Kind::ReplicaRepointed),
    };
    if let Some(kind) = kind {
        servers.events.record(kind, membership.subject(), format!("it now follows {}", group.primary));
    }
    let had_its_role = record.phase == Phase::Serving && (was_in_sync || address == group.primary);
    let change = match &seen.role {
        Role::Primary => "a primary".to_owned(),
        Role::Following(other) => format!("a replica of {other}"),
        Role::Parked => return None,
    };
    had_its_role.then(|| {
        let text = format!("somebody else had made it {change}, and it was put back");
        servers.events.record(Kind::RoleRestored, membership.subject(), text);
        (Instant::now(), change)
    })
}

fn replicaof_arguments(role: &Role) -> [String; 2] {
    match role {
        Role::Primary => ["NO".into(), "ONE".into()],
        Role::Parked => ["127.0.0.1".into(), "0".into()],
        Role::Following(primary) => {
            let primary: slotway_link::Address =
                primary.parse().expect("addresses are checked when they are stored");
            [primary.host().into(), primary.port().to_string()]
        }
    }
}
