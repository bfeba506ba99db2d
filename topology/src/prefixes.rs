//! The prefixes that a colocation rule would need, to keep some keys on one group.

use std::collections::BTreeSet;

/// Clients choose their keys, so these bound what is suggested.
const MAX_PREFIXES: usize = 4;
const MAX_PREFIX_BYTES: usize = 32;

/// The name that a key starts with, and the separator after it. A digit before that may be part of an id.
pub fn prefix(key: &[u8]) -> Option<&str> {
    let key = &key[..key.len().min(MAX_PREFIX_BYTES)];
    let end = key.iter().skip(1).position(|byte| !byte.is_ascii_alphabetic() && *byte != b'_')? + 1;
    let is_prefix = (key[0].is_ascii_alphabetic() || key[0] == b'_') && b":./-|".contains(&key[end]);
    is_prefix.then(|| str::from_utf8(&key[..=end]).ok())?
}

/// The prefixes of the `keys`, with spaces between them, if a rule can cover them all.
pub fn rule_for<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Option<String> {
    let mut prefixes = BTreeSet::new();
    for key in keys {
        prefixes.insert(prefix(key)?);
        (prefixes.len() <= MAX_PREFIXES).then_some(())?;
    }
    (!prefixes.is_empty()).then(|| Vec::from_iter(prefixes).join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_become_prefixes() {
        let rule = |keys: &str| rule_for(keys.split(' ').map(str::as_bytes));
        assert_eq!(rule("bull:mail:1 bull:mail:wait").as_deref(), Some("bull:"));
        assert_eq!(rule("celery-task-meta-1 _kombu.binding").as_deref(), Some("_kombu. celery-"));
        for keys in ["plain a:1", "user7:name", "a\"b:c", "a\nb:c", ":a", "", "a:1 b:1 c:1 d:1 e:1"] {
            assert_eq!(rule(keys), None, "{keys}");
        }
    }
}
