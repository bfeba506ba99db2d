//! The count of keys that exist twice while a job moves them.
//!
//! Each database of a server that takes part in a job has the hash [`DUPLICATE_COUNT_KEY`]. Whatever the dashboard
//! writes or deletes there changes the job's field by as many keys, in the same atomic step. A target's
//! count rises with the copies, and a source's falls below zero as it is cleaned. A cut-over changes no
//! count: the keys that were surplus on the target are then surplus on the source. So the sum over all groups
//! of DBSIZE less [`surplus`] is the number of the users' keys, whenever each group is asked.

/// The name of the hash.
pub const DUPLICATE_COUNT_KEY: &[u8] = b"__slotway__:ledger";
/// The name that release 0.1.0 gave [`DUPLICATE_COUNT_KEY`].
pub const LEDGER_KEY: &[u8] = DUPLICATE_COUNT_KEY;

/// What a job sends with PING before each burst of commands, so that proxies can leave them out of MONITOR.
pub const JOB_MARK: &[u8] = b"__slotway__:job";

/// Starts every field of a job, and carries the version of the format.
pub fn field_prefix(job: u64) -> String {
    format!("1:{job}:")
}

/// The job that a field belongs to.
pub fn job_of(field: &[u8]) -> Option<u64> {
    str::from_utf8(field).ok()?.strip_prefix("1:")?.split_once(':')?.0.parse().ok()
}

/// The field that holds a job's count.
pub fn count_field(job: u64) -> String {
    format!("{}keys", field_prefix(job))
}

/// By how much a database's DBSIZE is too high, given the hash's fields and [`crate::Topology::counted_jobs`].
/// The hash is a key too.
pub fn surplus<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>, counted_jobs: &[u64]) -> i64 {
    let mut surplus = None;
    for (field, value) in fields {
        let is_counted = counted_jobs.iter().any(|&job| count_field(job).as_bytes() == field);
        let count = slotway_protocol::number::parse_i64(value).filter(|_| is_counted).unwrap_or(0);
        surplus = Some(surplus.unwrap_or(1_i64).saturating_add(count));
    }
    surplus.unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_jobs_and_the_hash_itself_count() {
        let fields = [("1:7:keys", "40"), ("1:7:writer:0", "12"), ("1:8:keys", "-5"), ("1:9:keys", "100")];
        let fields = fields.iter().map(|(field, value)| (field.as_bytes(), value.as_bytes()));
        assert_eq!(surplus(fields.clone(), &[7, 8]), 36);
        assert_eq!(surplus(fields, &[]), 1);
        assert_eq!(surplus(std::iter::empty(), &[7]), 0);
    }
}
