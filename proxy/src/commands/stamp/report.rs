//! Takes the stamp out of the counts in a server's INFO.

use futures_util::future::join;
use slotway_topology::stamp::DATABASE;

use super::{key, library};
use crate::session::Groups;

const LIBRARY_COUNTS: [&str; 2] = ["\nnumber_of_functions:", "\nnumber_of_libraries:"];

/// Corrects the `report` of `group`. The group is asked about its stamp only if the report could count it.
pub async fn hide_in_report(cluster: &Groups, group: u16, report: &mut String) {
    let key_count = format!("\ndb{DATABASE}:keys=");
    let is_positive = |label| count(report, label).is_some_and(|(_, count)| count > 0);
    let has_key = async { is_positive(&key_count) && key::exists(cluster, group).await.unwrap_or(false) };
    let has_library = async { is_positive(LIBRARY_COUNTS[1]) && library::exists(cluster, group).await };
    let (has_key, has_library) =
        cluster.if_responsive(group, join(has_key, has_library)).await.unwrap_or_default();
    if has_library {
        LIBRARY_COUNTS.into_iter().for_each(|label| lower(report, label, 1));
    }
    if has_key {
        lower(report, &key_count, 1);
        // An empty database has no line.
        if let Some(start) = report.find(&format!("{key_count}0,")) {
            let end = report[start + 1..].find('\n').map_or(report.len(), |length| start + 1 + length);
            report.replace_range(start..end, "");
        }
    }
}

/// The number that follows `label`, and where it stands.
pub fn count(report: &str, label: &str) -> Option<(std::ops::Range<usize>, u64)> {
    let start = report.find(label)? + label.len();
    let digits = start..start + report[start..].bytes().take_while(u8::is_ascii_digit).count();
    Some((digits.clone(), report[digits].parse().ok()?))
}

pub fn lower(report: &mut String, label: &str, by: u64) {
    if let Some((digits, count)) = count(report, label) {
        report.replace_range(digits, &count.saturating_sub(by).to_string());
    }
}
