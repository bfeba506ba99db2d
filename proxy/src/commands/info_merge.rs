//! Makes one INFO section of several servers' sections.

/// Names and values, in the order in which they are shown.
pub type Fields = Vec<(String, String)>;

/// Marks of flags and durations, and of what every group has in full. These are not added up.
const HIGHEST_COUNTS: [&str; 8] =
    ["loading", "_in_progress", "_scheduled", "_running", "_time_sec", "latest_", "pubsub", "number_of_"];

/// The fields of the section called `name` in one server's INFO.
pub fn section<'a>(report: &'a str, name: &str) -> Vec<(&'a str, &'a str)> {
    let lines = report.lines().skip_while(|line| line.strip_prefix("# ") != Some(name)).skip(1);
    lines.take_while(|line| !line.starts_with('#')).filter_map(|line| line.split_once(':')).collect()
}

pub fn merge(sections: &[Vec<(&str, &str)>]) -> Fields {
    let mut grouped: Vec<(&str, Vec<&str>)> = Vec::new();
    for &(name, value) in sections.iter().flatten() {
        // Each module has a line of the same name.
        match grouped
            .iter_mut()
            .find(|(known, values)| *known == name && (name != "module" || values[0] == value))
        {
            Some((_, values)) => values.push(value),
            None => grouped.push((name, vec![value])),
        }
    }
    let mut fields = Fields::new();
    for (name, values) in grouped {
        let bytes = name
            .strip_suffix("_human")
            .and_then(|base| fields.iter().find(|(field, _)| field == base)?.1.parse().ok());
        fields.push((name.to_owned(), bytes.map_or_else(|| merge_values(name, &values), human)));
    }
    // Each server lists only the databases that it has keys of.
    if fields.iter().all(|(name, _)| name.starts_with("db")) {
        fields.sort_by_key(|(name, _)| (name.len(), name.clone()));
    }
    fields
}

fn merge_values(name: &str, values: &[&str]) -> String {
    if name != "module" && values[0].contains('=') {
        return merge_records(values);
    }
    let numbers: Option<Vec<f64>> =
        values.iter().map(|value| value.trim_end_matches('%').parse().ok()).collect();
    let Some(mut numbers) = numbers else {
        // A status that is not "ok" is the one to show.
        return values.iter().find(|value| **value != "ok").unwrap_or(&values[0]).to_string();
    };
    numbers.sort_by(f64::total_cmp);
    let total: f64 = numbers.iter().sum();
    let merged = match name {
        // What holds for all the data is what holds for the weakest group.
        "connected_slaves" | "aof_enabled" | "rdb_last_save_time" => numbers[0],
        "maxmemory" if numbers[0] == 0.0 => 0.0,
        _ if name.contains("_ratio") || name.contains("_perc") => total / numbers.len() as f64,
        _ if HIGHEST_COUNTS.iter().any(|mark| name.contains(mark)) => numbers[numbers.len() - 1],
        _ => total,
    };
    let decimals = values[0].trim_end_matches('%').split_once('.').map_or(0, |(_, fraction)| fraction.len());
    format!("{merged:.decimals$}{}", if values[0].ends_with('%') { "%" } else { "" })
}

/// Merges values of the form `keys=1,expires=0,avg_ttl=0`.
fn merge_records(values: &[&str]) -> String {
    let number = |record: &str, name: &str| {
        let value = record.split(',').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        value.and_then(|value| value.parse::<f64>().ok()).unwrap_or(0.0)
    };
    let total = |name: &str| values.iter().map(|record| number(record, name)).sum::<f64>();
    let mean = |name: &str, weight: &str| {
        values.iter().map(|record| number(record, name) * number(record, weight)).sum::<f64>()
            / total(weight).max(1.0)
    };
    let fields = values[0].split(',').filter_map(|field| field.split_once('=')).map(|(name, _)| match name {
        "avg_ttl" => format!("{name}={:.0}", mean(name, "expires")),
        "usec_per_call" => format!("{name}={:.2}", mean(name, "calls")),
        _ => format!("{name}={:.0}", total(name)),
    });
    fields.collect::<Vec<_>>().join(",")
}

fn human(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(5) {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            char::from(b"KMGTP"[power as usize - 1])
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(reports: [&str; 2], name: &str) -> Vec<String> {
        let sections = reports.map(|report| section(report, name));
        merge(&sections).into_iter().map(|(name, value)| format!("{name}:{value}")).collect()
    }

    #[test]
    fn each_kind_of_field_is_merged_in_its_own_way() {
        let reports = [
            "# Memory\nused:1024\nused_human:1.00K\nfrag_ratio:1.00\nmaxmemory:5\nstatus:ok\nloading:0\n\n# Other\nx:1",
            "# Memory\nused:2048\nused_human:2.00K\nfrag_ratio:2.00\nmaxmemory:0\nstatus:err\nloading:1",
        ];
        let expected =
            ["used:3072", "used_human:3.00K", "frag_ratio:1.50", "maxmemory:0", "status:err", "loading:1"];
        assert_eq!(merged(reports, "Memory"), expected);
    }

    #[test]
    fn databases_are_summed_and_put_in_order() {
        let reports = [
            "# Keyspace\r\ndb10:keys=4,expires=3,avg_ttl=100\r\n",
            "# Keyspace\r\ndb2:keys=1,expires=0,avg_ttl=0\r\ndb10:keys=2,expires=1,avg_ttl=500\r\n",
        ];
        assert_eq!(
            merged(reports, "Keyspace"),
            ["db2:keys=1,expires=0,avg_ttl=0", "db10:keys=6,expires=4,avg_ttl=200"]
        );
    }
}
