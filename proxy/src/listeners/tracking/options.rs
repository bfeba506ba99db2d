//! What a client gave to CLIENT TRACKING ON, and Redis's rules for that.

use serde::{Deserialize, Serialize};
use slotway_topology::Blob;

use crate::base::fault::Fault;

/// Each is compared with all the others.
const MAX_PREFIXES: usize = 1024;

/// A takeover carries them to a newer release, so fields are only ever added.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TrackingOptions {
    /// The id of the client that gets the invalidations.
    pub redirect: Option<u64>,
    pub broadcast: bool,
    pub opt_in: bool,
    pub opt_out: bool,
    pub no_loop: bool,
    pub prefixes: Vec<Blob>,
}

impl TrackingOptions {
    pub fn modes(&self) -> impl Iterator<Item = &'static str> + use<> {
        let modes = [
            ("bcast", self.broadcast),
            ("optin", self.opt_in),
            ("optout", self.opt_out),
            ("noloop", self.no_loop),
        ];
        modes.into_iter().filter(|(_, set)| *set).map(|(word, _)| word)
    }

    pub fn check_modes(&self, earlier: Option<&Self>) -> Result<(), Fault> {
        let switch =
            "before disabling tracking for this client, and then re-enabling it with a different mode.";
        let conflict = if !self.broadcast && !self.prefixes.is_empty() {
            "PREFIX option requires BCAST mode to be enabled"
        } else if earlier.is_some_and(|earlier| earlier.broadcast != self.broadcast) {
            &format!("You can't switch BCAST mode on/off {switch}")
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            "OPTIN and OPTOUT are not compatible with BCAST"
        } else if self.opt_in && self.opt_out {
            "You can't specify both OPTIN mode and OPTOUT mode"
        } else if earlier
            .is_some_and(|earlier| (self.opt_in && earlier.opt_out) || (self.opt_out && earlier.opt_in))
        {
            &format!("You can't switch OPTIN/OPTOUT mode {switch}")
        } else {
            return Ok(());
        };
        Err(Fault::new(format!("ERR {conflict}")))
    }

    pub fn add_prefixes(&mut self, existing: &[Blob]) -> Result<(), Fault> {
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(Fault::new(format!("ERR a client can track at most {MAX_PREFIXES} prefixes")));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            let others = existing.iter().map(|other| ("an existing", other));
            let mut others =
                others.chain(self.prefixes[index + 1..].iter().map(|other| ("another provided", other)));
            if let Some((which, other)) =
                others.find(|(_, other)| prefix.0.starts_with(&other.0) || other.0.starts_with(&prefix.0))
            {
                let [prefix, other] = [prefix, other].map(|text| String::from_utf8_lossy(&text.0));
                let rule = "Prefixes for a single client must not overlap.";
                return Err(Fault::new(format!(
                    "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. {rule}"
                )));
            }
        }
        // The empty prefix covers every other.
        self.prefixes = if self.broadcast && self.prefixes.is_empty() {
            vec![Blob::default()]
        } else {
            [existing, &self.prefixes].concat()
        };
        self.prefixes.sort();
        Ok(())
    }
}
