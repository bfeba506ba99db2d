//! Stating what a change would destroy, and agreeing to it.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Data that a change deletes or overwrites, and that is not known to be a spare copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Loss {
    /// The address of the server that holds it.
    pub server: String,
    /// Whose data it is, such as `group g1's data` or `data without a stamp`.
    pub whose: String,
    /// 0 if what is lost is no key, such as a function library. `whose` then names it.
    pub keys: u64,
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { server, whose, keys } = self;
        if *keys == 0 {
            return write!(out, "{server} loses {whose}");
        }
        write!(out, "{server} loses {keys} {} of {whose}", if *keys == 1 { "key" } else { "keys" })
    }
}

/// An answer, with what the change destroys or, in a dry run, would destroy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}WithLosses")]
pub struct WithLosses<T> {
    #[serde(flatten)]
    pub answer: T,
    /// Missing only from the answers of Slotway 0.1.0.
    #[serde(default)]
    pub losses: Option<Vec<Loss>>,
}

/// A request, with the losses that its dry run showed.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Agreed{T}")]
pub struct Agreed<T> {
    #[serde(flatten)]
    pub request: T,
    /// The change is refused if it would now destroy more. Without this, the request agrees to the losses that its
    /// own answer states.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agreed_losses: Option<Vec<Loss>>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::FailoverRequest;

    #[test]
    fn a_misspelt_field_is_still_refused() {
        let parse = serde_json::from_str::<Agreed<FailoverRequest>>;
        assert!(parse(r#"{"dry_run": true, "agreed_losses": []}"#).unwrap().request.dry_run);
        assert!(parse(r#"{"dryrun": true}"#).unwrap_err().to_string().contains("unknown field `dryrun`"));
    }
}
