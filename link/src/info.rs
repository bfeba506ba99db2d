//! Reading the reply to INFO.

use crate::{Address, CallError, Connection};

const MAX_LAG_SECONDS: u64 = 2;

/// The text of an INFO reply. It is cut into fields once, since every probe asks for dozens of them.
#[derive(Clone, Debug, Default)]
pub struct Info {
    text: String,
    /// Where each field starts, has its colon and ends.
    fields: Vec<[usize; 3]>,
}

impl Info {
    /// Wraps the text of a reply.
    pub fn new(text: &[u8]) -> Self {
        // The strict check is several times quicker.
        let text =
            str::from_utf8(text).map_or_else(|_| String::from_utf8_lossy(text).into_owned(), str::to_owned);
        let (mut fields, mut start) = (Vec::new(), 0);
        for line in text.as_bytes().split(|&byte| byte == b'\n') {
            let end = start + line.len() - usize::from(line.last() == Some(&b'\r'));
            fields
                .extend(line.iter().position(|&byte| byte == b':').map(|colon| [start, start + colon, end]));
            start += line.len() + 1;
        }
        Self { text, fields }
    }

    /// Asks a server for its default sections.
    pub async fn fetch(connection: &mut Connection) -> Result<Self, CallError> {
        Ok(Self::new(connection.call(&["INFO"]).await?.as_bytes().unwrap_or_default()))
    }

    /// Asks a server for its role, its replicas and its place in their stream.
    pub async fn fetch_replication(connection: &mut Connection) -> Result<Self, CallError> {
        Ok(Self::new(connection.call(&["INFO", "replication"]).await?.as_bytes().unwrap_or_default()))
    }

    /// Every name and value, in order.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|&[start, colon, end]| (&self.text[start..colon], &self.text[colon + 1..end]))
    }

    /// The value of one field.
    pub fn field(&self, name: &str) -> Option<&str> {
        let is_named =
            |&&[start, colon, _]: &&[usize; 3]| self.text.as_bytes()[start..colon] == *name.as_bytes();
        self.fields.iter().find(is_named).map(|&[_, colon, end]| &self.text[colon + 1..end])
    }

    /// The value of one field, if it is a whole number that is not negative.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.field(name)?.parse().ok()
    }

    /// The major and minor parts of `redis_version`.
    pub fn version(&self) -> Option<(u32, u32)> {
        let mut parts = self.field("redis_version")?.split('.').map(str::parse);
        Some((parts.next()?.ok()?, parts.next()?.ok()?))
    }

    /// Whether the server is still reading its data.
    pub fn is_loading(&self) -> bool {
        self.field("loading") == Some("1")
    }

    /// The `host:port` that the server replicates, if it is a replica.
    pub fn followed_primary(&self) -> Option<Address> {
        Some(Address::new(self.field("master_host")?, self.field("master_port")?.parse().ok()?))
    }

    /// How many replicas are online and have acknowledged lately. They do so every second, whereas one
    /// that is cut off stays listed for a minute.
    pub fn replicas_in_touch(&self) -> usize {
        self.replicas_within(MAX_LAG_SECONDS)
    }

    /// How many replicas are online and have acknowledged within so many seconds.
    pub fn replicas_within(&self, max_lag_seconds: u64) -> usize {
        let lags = self.fields().filter_map(|(name, value)| {
            name.strip_prefix("slave")?.parse::<u32>().ok()?;
            // A reader of the stream that is no server announces no port.
            (value.contains("state=online") && !value.contains("port=0,")).then_some(())?;
            value.split(',').find_map(|part| part.strip_prefix("lag="))?.parse::<u64>().ok()
        });
        lags.filter(|&lag_seconds| lag_seconds <= max_lag_seconds).count()
    }

    /// The number and key count of each database that holds keys.
    pub fn databases(&self) -> impl Iterator<Item = (u32, u64)> {
        self.fields().filter_map(|(name, value)| {
            let number = name.strip_prefix("db")?.parse().ok()?;
            Some((number, value.strip_prefix("keys=")?.split(',').next()?.parse().ok()?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_fields_by_their_whole_name() {
        let info = Info::new(
            b"# Server\r\nredis_version:7.10.1\r\nasync_loading:1\r\nloading:0\r\nmaster_host:::1\r\n\
              master_port:7\r\n\r\n# Keyspace\r\ndb0:keys=3,expires=1\r\ndb12:keys=1,expires=0\r\n",
        );
        assert_eq!(info.version(), Some((7, 10)));
        assert!(!info.is_loading());
        assert_eq!(info.field("master"), None);
        assert_eq!(info.followed_primary().unwrap().to_string(), "[::1]:7");
        assert_eq!(info.databases().collect::<Vec<_>>(), [(0, 3), (12, 1)]);
    }
}
