//! How a proxy serves each command.

/// A command's routing class. For a command with keys, the class says what happens when they lie in
/// several slots; within one slot it always goes unchanged to the slot's group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Route {
    /// Has one key.
    Key,
    /// Its keys must share a slot.
    OneSlot,
    /// Runs a script or function, whose keys must share a slot.
    Script,
    /// Treats its keys independently: each group gets its own, and the replies are merged.
    Split,
    /// Computes from several keys: they are copied to one group, which runs the command.
    Combine,
    /// Takes data from one key and gives it to another.
    Transfer,
    /// Pops from the first of its keys that has something.
    Pop,
    /// Reads several streams.
    Streams,
    /// Goes to the group of its channel's slot.
    Publish,
    /// Changes the client's subscriptions, which are kept on every group.
    Subscribe,
    /// Opens, guards or ends a transaction.
    Transaction,
    /// Concerns the whole cluster, so every group takes part.
    AllGroups,
    /// Any one group can answer it.
    AnyGroup,
    /// The proxy answers it.
    Proxy,
    /// Would undermine the cluster, or has no meaning for it.
    Refused,
}
