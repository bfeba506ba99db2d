//! Naming keys in a message.

use slotway_topology::Blob;

const MAX_EXAMPLES: usize = 5;

/// A count of keys, with the first few.
#[derive(Default)]
pub(super) struct Examples {
    count: u64,
    first: Vec<String>,
}

impl Examples {
    pub(super) fn add(&mut self, database: u8, name: Blob) {
        self.count += 1;
        if self.first.len() < MAX_EXAMPLES {
            self.first.push(if database == 0 {
                name.to_string()
            } else {
                format!("{name} in database {database}")
            });
        }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.count += other.count;
        self.first.extend(other.first);
        self.first.truncate(MAX_EXAMPLES);
        self
    }

    pub(super) fn describe(&self) -> Option<String> {
        match self.count {
            0 => None,
            1 => Some(format!("the key {}", self.first[0])),
            count => Some(format!("{count} keys, such as {},", self.first.join(", "))),
        }
    }
}
