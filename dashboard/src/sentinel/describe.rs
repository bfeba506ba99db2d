//! The cluster in Sentinel's terms. Each group is a master, and so is the cluster's own name.

use slotway_link::Address;
use slotway_protocol::Value;
use slotway_topology::Group;
use slotway_topology::api::{Event, GroupHealth, Member, ServerState, ServerStatus, Status, Subject};

/// The Sentinel whose replies these follow.
pub(super) const REDIS_VERSION: &str = "7.0.0";
/// What a replica's priority is taken to be until it has answered.
const DEFAULT_PRIORITY: u64 = 100;

type Fields = Vec<(&'static str, String)>;

/// Something that Sentinel would monitor.
pub(super) struct Master<'a> {
    pub name: &'a str,
    pub address: &'a str,
    /// `None` for the cluster's own name.
    pub group: Option<(&'a Group, &'a GroupHealth)>,
    status: &'a Status,
}

/// The cluster's own name comes first, so that it wins over a group of the same name.
pub(super) fn masters(status: &Status) -> impl Iterator<Item = Master<'_>> {
    let name = &*status.cluster_name;
    let cluster =
        status.sentinel_proxy.as_deref().map(|address| Master { name, address, group: None, status });
    let groups = status.groups.iter().filter(move |group| group.name != name).filter_map(move |group| {
        let health = status.health.iter().find(|health| health.group == group.name)?;
        Some(Master { name: &group.name, address: &group.primary, group: Some((group, health)), status })
    });
    cluster.into_iter().chain(groups)
}

impl Master<'_> {
    pub(super) fn is_subjectively_down(&self) -> bool {
        self.is_objectively_down() || self.group.is_some_and(|(_, health)| health.subjectively_down)
    }

    pub(super) fn is_objectively_down(&self) -> bool {
        self.group.map_or_else(|| self.proxy_id().is_none(), |(group, _)| group.down)
    }

    pub(super) fn replica_count(&self) -> usize {
        self.group.map_or(0, |(group, _)| group.replicas.len())
    }

    pub(super) fn sentinel_count(&self) -> usize {
        self.status.dashboards.iter().filter(|member| member.sentinel_address.is_some()).count()
    }

    fn proxy_id(&self) -> Option<&str> {
        self.status.proxies.iter().find(|live| live.proxy.address == self.address).map(|live| &*live.proxy.id)
    }

    /// The reply to SENTINEL MASTER.
    pub(super) fn describe(&self) -> Value {
        let flags = [
            (self.is_subjectively_down(), "s_down"),
            (self.is_objectively_down(), "o_down"),
            (true, "master"),
            (self.group.is_some_and(|(_, health)| health.in_progress), "failover_in_progress"),
        ];
        let server = self.status.servers.iter().find(|server| server.address == self.address);
        let run_id = server.map_or(self.proxy_id().unwrap_or_default(), run_id);
        let mut fields = self.instance(self.name, self.address, run_id, &flags, server);
        fields.extend(reported_role(server));
        fields.extend([
            ("config-epoch", self.status.epoch.to_string()),
            ("num-slaves", self.replica_count().to_string()),
            ("num-other-sentinels", self.sentinel_count().saturating_sub(1).to_string()),
            ("quorum", self.group.map_or("1".into(), |(_, health)| health.quorum.to_string())),
            ("failover-timeout", "0".into()),
            ("parallel-syncs", self.group.map_or(1, |(group, _)| group.parallel_syncs).to_string()),
        ]);
        to_map(fields)
    }

    /// The reply to SENTINEL REPLICAS.
    pub(super) fn replicas(&self) -> Value {
        let is_replica =
            |server: &&ServerStatus| self.group.is_some() && server.group == self.name && !server.primary;
        Value::Array(
            self.status.servers.iter().filter(is_replica).map(|server| self.replica(server)).collect(),
        )
    }

    fn replica(&self, server: &ServerStatus) -> Value {
        let is_down = server.state == ServerState::Down;
        let flags = [
            (is_down, "s_down"),
            (true, "slave"),
            (is_down || server.state == ServerState::Silent, "disconnected"),
        ];
        let mut fields =
            self.instance(&server.address, &server.address, run_id(server), &flags, Some(server));
        let replication = server.replication.clone().unwrap_or_default();
        let [host, port] = split(replication.follows.as_deref().unwrap_or_default());
        fields.extend(reported_role(Some(server)));
        fields.extend([
            ("master-link-down-time", replication.link_down_ms.unwrap_or(0).to_string()),
            ("master-link-status", if replication.link_up { "ok" } else { "err" }.into()),
            ("master-host", host),
            ("master-port", port),
            ("slave-priority", replication.priority.unwrap_or(DEFAULT_PRIORITY).to_string()),
            ("slave-repl-offset", replication.offset.to_string()),
            ("replica-announced", "1".into()),
        ]);
        to_map(fields)
    }

    /// The reply to SENTINEL SENTINELS, which leaves out the one that is asked.
    pub(super) fn sentinels(&self, own: &Member) -> Value {
        let leader = self.status.dashboards.first().map_or("?", |leader| &leader.id);
        let others = self.status.dashboards.iter().filter(|member| member.address != own.address).filter_map(
            |member| {
                let address = member.sentinel_address.as_ref()?;
                let mut fields = self.instance(&member.id, address, &member.id, &[(true, "sentinel")], None);
                fields.extend([
                    ("last-hello-message", "0".into()),
                    ("voted-leader", leader.into()),
                    ("voted-leader-epoch", self.status.epoch.to_string()),
                ]);
                Some(to_map(fields))
            },
        );
        Value::Array(others.collect())
    }

    /// The fields with which every description starts.
    fn instance(
        &self,
        name: &str,
        address: &str,
        run_id: &str,
        flags: &[(bool, &str)],
        server: Option<&ServerStatus>,
    ) -> Fields {
        let flags: Vec<_> = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| *flag).collect();
        let ([host, port], silent_ms) = (split(address), silent_ms(server));
        vec![
            ("name", name.into()),
            ("ip", host),
            ("port", port),
            ("runid", run_id.into()),
            ("flags", flags.join(",")),
            ("link-pending-commands", "0".into()),
            ("link-refcount", "1".into()),
            ("last-ping-sent", "0".into()),
            ("last-ok-ping-reply", silent_ms.clone()),
            ("last-ping-reply", silent_ms),
            ("down-after-milliseconds", self.group.map_or(0, |(_, health)| health.down_after_ms).to_string()),
        ]
    }
}

fn run_id(server: &ServerStatus) -> &str {
    server.replication.as_ref().map_or("", |replication| &replication.run_id)
}

fn silent_ms(server: Option<&ServerStatus>) -> String {
    server.map_or(0, |server| server.silent_ms).to_string()
}

fn reported_role(server: Option<&ServerStatus>) -> Fields {
    let follows = server.and_then(|server| server.replication.as_ref()?.follows.as_ref());
    vec![
        ("info-refresh", silent_ms(server)),
        ("role-reported", if follows.is_some() { "slave" } else { "master" }.into()),
        ("role-reported-time", "0".into()),
    ]
}

fn to_map(fields: Fields) -> Value {
    Value::Map(fields.into_iter().map(|(name, value)| (Value::bulk(name), Value::bulk(value))).collect())
}

/// The host, without brackets, and the port.
pub(super) fn split(address: &str) -> [String; 2] {
    let address = address.parse().unwrap_or_else(|_| Address::new("?", 0));
    [address.host().to_owned(), address.port().to_string()]
}

/// What is published for an event, on the channel of its name.
pub(super) fn payload(event: &Event) -> String {
    let spaced = |address: &str| split(address).join(" ");
    match &event.subject {
        Subject::Group { group, primary } => format!("master {group} {}", spaced(primary)),
        Subject::Replica { address, group, primary } => {
            format!("slave {address} {} @ {group} {}", spaced(address), spaced(primary))
        }
        Subject::Switch { group, from, to } => format!("{group} {} {}", spaced(from), spaced(to)),
        Subject::Proxy { address } => format!("proxy {address} {}", spaced(address)),
        Subject::Dashboard { address } => format!("dashboard {address} {}", spaced(address)),
        Subject::Job { id } => format!("job {id} #{}", event.text),
        Subject::Cluster => format!("#{}", event.text),
    }
}
