// The parts of the API's JSON that the page reads. topology/src/api defines them.

/** @typedef {string | number[]} Bytes Text if it is UTF-8, and byte values otherwise. */
/** @typedef {[number, number]} SlotRange Both ends are included. */

/** @typedef {{name: string | null, role: "admin" | "read-only" | null, login_required: boolean}} Session */

/**
 * @typedef {object} Group
 * @property {number} id
 * @property {string} name
 * @property {string} primary
 * @property {string[]} replicas
 * @property {SlotRange[]} slots
 * @property {number} weight
 * @property {boolean} replica_reads
 * @property {number} max_replica_lag_ms
 * @property {"async" | "replicated"} durability
 * @property {number} min_replicas_to_write
 * @property {number | null} down_after_ms
 * @property {number | null} quorum
 * @property {number} parallel_syncs
 * @property {boolean} down
 */

/**
 * @typedef {object} Server
 * @property {string} address
 * @property {string} group
 * @property {boolean} primary
 * @property {"up" | "loading" | "syncing" | "refusing" | "silent" | "down"} state
 * @property {string | null} version
 * @property {number | null} keys
 * @property {number | null} used_memory_bytes
 * @property {string[]} problems
 */

/**
 * @typedef {object} Problem
 * @property {string} kind
 * @property {"critical" | "error" | "warning"} severity
 * @property {string | null} group
 * @property {string | null} address
 * @property {"nothing" | "unknown" | "some_writes" | "some_requests" | "writes" | "reads_and_writes"} stops
 * @property {string} effect
 * @property {string} cause
 * @property {string} next_step
 * @property {string} runbook
 * @property {number} since_unix_ms
 */

/** @typedef {"all" | "some" | "none" | "unknown"} Served */
/** @typedef {{server: string, whose: string, keys: number}} Loss */

/** @typedef {{prefix: Bytes} | {database: number}} Scope */
/** @typedef {Scope & {slot: number, group?: string | null}} Rule */

/**
 * @typedef {object} Status
 * @property {string} cluster_id
 * @property {string} cluster_name
 * @property {number} epoch
 * @property {Group[]} groups
 * @property {Server[]} servers
 * @property {Problem[]} problems
 * @property {{reads: Served, writes: Served, summary: string}} availability
 * @property {{id: string, address: string, admin_address: string | null, version: string, applied_epoch: number}[]} proxies
 * @property {{id: string, address: string, sentinel_address: string | null, version: string}[]} dashboards
 * @property {Rule[]} colocation
 * @property {Record<string, string>} settings
 */

/**
 * @typedef {object} Backups
 * @property {number | null} last_unix_ms
 * @property {number | null} fetched_bytes
 * @property {{is_writing: boolean, bytes: number, total_bytes: number} | null} restore
 * @property {boolean} has_unfinished_restore
 */

/**
 * @typedef {object} Overview
 * @property {{total: number | null, uncounted_groups: string[]}} keys
 * @property {{servers: Record<string, string>, proxies: Record<string, string>}} zones
 * @property {{group: string, slots: SlotRange[]}[]} pins
 * @property {Backups} backups
 * @property {{hits_per_second: number, misses_per_second: number, bytes: number} | null} cache
 * @property {Record<string, {commands_per_second: number, commands: number}>} across_groups
 */

/**
 * @typedef {object} LoadPlan Its figures are requests a minute.
 * @property {{group: string, before: number, after: number}[]} groups
 * @property {[slot: number, requests: number][]} busiest_slots
 * @property {number[]} blocks
 * @property {{from: string, to: string, slots: SlotRange[]}[]} moves
 * @property {string | null} note
 */

/** @typedef {{id: number, proxy: string, fields: Record<string, string>}} Client */
/** @typedef {{matched: number, clients: Client[], unanswered: {address: string, cause: string}[]}} ClientList */

/** @typedef {Partial<Record<"connections" | "requests_per_second" | "bytes_per_second" | "memory_bytes", number>>} Limits */
/** @typedef {"requests" | "errors" | "slowed_requests" | "received_bytes" | "sent_bytes" | "latency_us"} Counter */
/** @typedef {{limits: Limits, usage: Record<Counter | "connections" | "memory_bytes", number>}} Tenant */
/** @typedef {{users: Record<string, Tenant>, unanswered: string[]}} Tenants */

/**
 * @typedef {object} JobPart
 * @property {string} source
 * @property {string} step
 * @property {number} slots_moved
 * @property {number} slots_total
 * @property {number} keys_copied
 * @property {number} keys_total
 * @property {number} bytes_copied
 * @property {number} lag_keys
 * @property {number} lag_ms
 */

/**
 * @typedef {object} Job
 * @property {number} id
 * @property {string} title
 * @property {"running" | "paused" | "stopped" | "finishing" | "cancelling" | "done" | "cancelled"} state
 * @property {string | null} note
 * @property {{keys_per_second: number, bytes_per_second: number}} rate_limit
 * @property {number} started_unix_ms
 * @property {number | null} ended_unix_ms
 * @property {JobPart[]} parts
 */

/** @typedef {{from: string, to: string, slots: SlotRange[], keys: number, bytes: number}} Transfer */
/** @typedef {{transfers: Transfer[], rule: Rule | null, estimated: boolean}} Plan */
/** @typedef {{epoch: number, faults: {kind: string, message: string}[]}} CheckReport */
/** @typedef {{slot: number, rule: Scope | null, group: string | null, primary: string | null}} KeyLocation */

/**
 * @typedef {object} ClusterEvent
 * @property {number} id
 * @property {number} time_unix_ms
 * @property {string} name
 * @property {{type: string, group?: string, address?: string, primary?: string, from?: string, to?: string, id?: number}} subject
 * @property {string} text
 * @property {string | null} actor
 * @property {string | null} actor_address
 */

/**
 * @typedef {object} Rates
 * @property {number} requests_per_second
 * @property {number} errors_per_second
 * @property {number | null} p50_us
 * @property {number | null} p99_us
 * @property {number} clients
 */

/** @typedef {Rates & {time_unix_ms: number}} Sample */

/**
 * @typedef {object} ServerTraffic
 * @property {string} address
 * @property {number | null} commands_per_second
 * @property {number | null} max_memory_bytes
 * @property {{bytes: number, ms: number} | null} lag
 */

/**
 * @typedef {object} Traffic
 * @property {number} time_unix_ms
 * @property {Sample[]} samples
 * @property {(Rates & {id: string, buffer_bytes: number, uptime_ms: number})[]} proxies
 * @property {ServerTraffic[]} servers
 */

/**
 * @typedef {object} SlowCommand
 * @property {number} id
 * @property {number} time_unix_ms
 * @property {number} duration_us
 * @property {Bytes[]} arguments
 * @property {string} group
 * @property {string} server
 * @property {Bytes} client_name
 * @property {string} client_address
 * @property {boolean} internal
 * @property {string | null} proxy
 * @property {number} other_clients
 */

/**
 * @typedef {object} SlowLog
 * @property {SlowCommand[]} commands
 * @property {string[]} problems
 * @property {number} matched
 * @property {number} searched
 * @property {number | null} oldest_unix_ms
 * @property {number} unread
 */

/** @typedef {{database: number, key: Bytes, slot: number | null, group: string | null, requests_per_second: number}} HotKey */
/** @typedef {{keys: HotKey[], requests_per_second: number}} HotKeys */

/**
 * @typedef {object} BigKeys
 * @property {{database: number, key: Bytes, group: string, type: string, bytes: number, length: number | null}[]} keys
 * @property {number} keys_scanned
 * @property {number} keys_total
 * @property {boolean} complete
 * @property {number} started_unix_ms
 * @property {string[]} problems
 */

export {};
