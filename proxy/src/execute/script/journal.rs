//! What lets a recovery run a script again and arrive where it was interrupted.
//!
//! Each write stores on its own group, atomically with itself, its reply and the replies that the script has read since its
//! last write. A script that is run again is given those, and a write that is in the journal only answers.

use hashbrown::HashMap;
use slotway_coordination::commit::Call;
use slotway_protocol::{ReplyScanner, encode, reply};

use crate::base::fault::{self, Fault, Reply};
use crate::session::Steps;

/// The most that a script may read between two writes, or before its first.
const MAX_UNSTORED_BYTES: usize = 256 << 20;

pub struct Journal {
    /// Starts the names of the entries, since a transaction may have several scripts.
    script: usize,
    /// The replies of the earlier run, by the number of their call.
    earlier: HashMap<usize, Reply>,
    /// Pairs of such a number and a reply. `None` once there are too many to store.
    unstored: Option<Vec<u8>>,
}

impl Journal {
    pub async fn open(steps: &Steps<'_>) -> Result<Self, Fault> {
        let (work, mut entries) = (steps.work, Vec::new());
        let mut journal =
            Self { script: work.rest.borrow().len(), earlier: HashMap::new(), unstored: Some(Vec::new()) };
        for group in work.commit.groups_with_records().into_iter().filter(|_| work.is_recovering) {
            let found = steps.read_journal(group).await?;
            let fields = Vec::from_iter(fault::elements(&found)?.into_iter().filter_map(reply::string));
            entries.extend(
                fields
                    .chunks_exact(2)
                    .filter_map(|pair| Some((journal.position_of(pair[0])?, pair[1].to_vec()))),
            );
        }
        entries.sort_unstable();
        for (_, entry) in entries {
            let mut rest = &entry[..];
            let mut next = || rest.split_off(..ReplyScanner::default().scan(rest).ok()??);
            while let Some((call, reply)) =
                next().and_then(reply::integer).zip(next().and_then(reply::string))
            {
                journal.earlier.insert(call as usize, reply.to_vec());
            }
        }
        Ok(journal)
    }

    /// The call and the part that an entry of this script is of.
    fn position_of(&self, name: &[u8]) -> Option<[usize; 3]> {
        let numbers = str::from_utf8(name).ok()?.split('/').map(|number| number.parse().ok());
        numbers
            .collect::<Option<Vec<_>>>()?
            .try_into()
            .ok()
            .filter(|[script, ..]: &[usize; 3]| *script == self.script)
    }

    /// What a call was given in the earlier run, if a write has followed it.
    pub fn replay(&mut self, call: usize) -> Option<Reply> {
        self.earlier.remove(&call)
    }

    pub fn note(&mut self, call: usize, reply: &[u8]) {
        self.unstored.take_if(|unstored| unstored.len() + reply.len() > MAX_UNSTORED_BYTES);
        if let Some(unstored) = &mut self.unstored {
            encode::integer(unstored, call as i64);
            encode::bulk(unstored, reply);
        }
    }

    /// The error that every write gets from now on, if the script has read too much.
    pub fn refusal(&self) -> Option<Fault> {
        let megabytes = MAX_UNSTORED_BYTES >> 20;
        self.unstored.is_none().then(|| {
            Fault::new(format!("ERR a script across groups cannot write after reading {megabytes}mb"))
        })
    }

    /// Runs one `part` of a `call`, unless it has run. See [`Steps::run_once`].
    pub async fn write(
        &mut self,
        steps: &Steps<'_>,
        (call, part): (usize, usize),
        (group, calls): (u16, &[Call]),
        is_first: bool,
    ) -> Result<Vec<Reply>, Fault> {
        let entry =
            (&*format!("{}/{call}/{part}", self.script), self.unstored.as_deref().unwrap_or_default());
        let replies = steps.run_once(group, calls, entry, is_first).await?;
        self.unstored = Some(Vec::new());
        Ok(replies)
    }
}
