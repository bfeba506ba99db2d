//! The kinds of event, and their names in the API, which are also their channels on the Sentinel port.

crate::kinds! {
    // Sentinel's events, under its names.
    SubjectivelyDown = "+sdown",
    SubjectivelyUp = "-sdown",
    ObjectivelyDown = "+odown",
    ObjectivelyUp = "-odown",
    TryFailover = "+try-failover",
    SelectedReplica = "+selected-slave",
    PromotedReplica = "+promoted-slave",
    NoGoodReplica = "-failover-abort-no-good-slave",
    ReplicaTimedOut = "-failover-abort-slave-timeout",
    SwitchPrimary = "+switch-master",
    ReplicaRepointed = "+slave-reconf-sent",
    ReplicaInSync = "+slave-reconf-done",
    FailoverEnd = "+failover-end",
    ConvertedToReplica = "+convert-to-slave",
    ReplicaCorrected = "+fix-slave-config",
    ReplicaAdded = "+slave",
    Restarted = "+reboot",
    GroupAdded = "+monitor",
    GroupRemoved = "-monitor",
    OptionSet = "+set",
    Reset = "+reset-master",
    Tilt = "+tilt",
    TiltEnd = "-tilt",
    Elected = "+elected-leader",

    // Roles, beyond what Sentinel does.
    ReplicaRemoved = "-slave",
    SpareMoved = "+spare",
    LossAccepted = "+accept-data-loss",
    RoleRestored = "+role-restored",
    FenceRestored = "+fence-restored",

    // Whose data is where.
    Recovered = "+recover",
    ServerMoved = "+server-moved",
    MaintenanceBegun = "+maintenance",
    MaintenanceEnded = "-maintenance",

    // The list of problems.
    ProblemFound = "+problem",
    ProblemGone = "-problem",

    // Jobs.
    JobStarted = "+job",
    JobStopped = "+job-stopped",
    JobEnded = "-job",
    CutOver = "+cut-over",

    // Backups.
    BackedUp = "+backup",
    RestoreBegun = "+restore",
    RestoreEnded = "-restore",

    // Clients and their users.
    UserSet = "+user",
    UserRemoved = "-user",
    ClientsKilled = "+clients-killed",

    // Proxies.
    Fenced = "+fence",
    Readmitted = "-fence",
    ProxyLive = "+proxy",
    ProxyGone = "-proxy",

    // Dashboards.
    DashboardStarted = "+dashboard",
    DashboardGone = "-dashboard",

    // Credentials.
    LoggedIn = "+login",
    AccountSet = "+account",
    AccountRemoved = "-account",
    TokenAdded = "+token",
    TokenRemoved = "-token",

    // Any other change that was asked for.
    Changed = "+change",
}
