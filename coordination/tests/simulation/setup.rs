//! What a test asks of its schedules, and what it learns of them.

#[derive(Clone, Copy, PartialEq)]
pub enum Weather {
    /// Anything, to anyone, in any number, while slots move and primaries are switched.
    Storm,
    /// A storm without moves, in which addresses, disks and the store also cease to be what they were.
    MixUps,
    /// Two hosts exchange addresses, or a name leads astray, and nothing else goes wrong.
    OneMixUp,
    /// The replicas freeze and the primary comes back from an old disk, which the operator then chooses.
    HastyOperator,
    /// The primary dies, restarts, freezes or is cut off, and meanwhile the dashboard may crash.
    LostPrimary,
    /// One observer is paused, or loses the primary, or loses everyone but the replicas, or also keeps crashing.
    TroubledObserver,
    /// Moves, cancels, planned failovers and changes of leader, and no fault.
    PlannedWork,
    /// Planned work on two groups, while every server of a third hangs.
    HungGroup,
    /// Proxies and the follower keep crashing, first during planned work and then while a primary hangs.
    CrashLoop,
    /// Planned work, while proxies and dashboards are paused or cut off and the servers stay sound.
    StaleProxies,
    /// A proxy and a primary are cut off from everyone else.
    Island,
    /// A replica restarts while no dashboard runs.
    NoDashboard,
}

/// What a test can get wrong in the wiring around the shipped code, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// Servers admit every proxy and replica whatever users they have.
    NoFence,
    /// Whatever answers at one of a group's addresses is taken for the group's own.
    NoStampCheck,
    /// The users that CONFIG REWRITE has saved stay in the file.
    SavedUsersStay,
    /// A read of the whole keyspace holds up freezes as a write does.
    KeyspaceReadKeepsSlots,
    /// A proxy acknowledges whole epochs, in order.
    EpochsInOrder,
    /// A blocked command keeps its guard if the freeze has gone by the time it is withdrawn.
    GuardIsNotReleased,
    /// The call that arrives last counts, rather than the one that was sent last.
    LatePollWins,
    /// Every live id counts towards the quorum.
    DeadIdsVote,
    /// A freeze waits for a proxy that has no connection.
    DeadProxiesAreAwaited,
    /// A cut-over fences a proxy that has seen its freeze and is still at work.
    BusyProxyIsFenced,
    /// A stored fence is taken to be in force.
    FenceIsNotConfirmed,
    /// A proxy that was forgotten gets its users back as it registers.
    ForgottenProxyIsTrusted,
    /// The store takes a deposed leader's writes.
    NoCompareAndSet,
    /// A proxy writes on when it has lost the dashboard and the primary its replicas.
    NoWriteGuard,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub is_replicated: bool,
    pub weather: Weather,
    pub bug: Option<Bug>,
}

impl Setup {
    pub fn has(self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }
}

#[derive(Debug, Default)]
pub struct Statistics {
    pub schedules: u64,
    pub acknowledged: u64,
    pub failed_requests: u64,
    pub outages: u64,
    pub failovers: u64,
    pub switchovers: u64,
    pub rollbacks: u64,
    pub resumptions: u64,
    /// Leaders that died or were deposed in the middle of a failover.
    pub interrupted: u64,
    /// The same in the middle of a cut-over.
    pub interrupted_moves: u64,
    pub hand_overs: u64,
    pub cancelled_moves: u64,
    pub freezes_given_up: u64,
    pub fences: u64,
    /// Calls that arrived after a newer one.
    pub late_calls: u64,
    /// Writes of a deposed leader that the store refused.
    pub refused_commits: u64,
    pub accepted_losses: u64,
    pub full_syncs: u64,
    /// Servers whose data an operator gave up.
    pub stated_losses: u64,
    pub exchanges: u64,
    pub stale_names: u64,
    pub restored_disks: u64,
    pub restored_stores: u64,
    pub recoveries: u64,
    pub wipes: u64,
    pub moved_servers: u64,
    pub backups_chosen: u64,
    pub fences_restored: u64,
}
