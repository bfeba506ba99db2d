//! MGET, MSET, DEL and their kin: each group gets its own keys, and the replies become one.

use slotway_protocol::command::{Command, CommandId, Flags};
use slotway_protocol::{Request, encode, reply};

use crate::base::fault::Fault;
use slotway_coordination::proxy::Routes;

/// A part's buffer keeps no more than this for the next request.
const KEPT_PART_BYTES: usize = 128 * 1024;

/// Cuts requests into parts, reusing its memory from one to the next.
#[derive(Default)]
pub struct Splitter {
    parts: Vec<Part>,
    /// How many of `parts` the current request has.
    used: usize,
    /// For each group id, the position of its part. Valid only where that part names the group.
    positions: Vec<u16>,
}

#[derive(Default)]
struct Part {
    group: u16,
    arguments: usize,
    bytes: Vec<u8>,
}

/// How the replies to a request's parts become one.
pub struct Merge {
    command: CommandId,
    writes: bool,
    parts: usize,
    /// For each key, the part that has it.
    order: Vec<u16>,
}

impl Splitter {
    /// Cuts `request` up; [`Self::parts`] then has the result.
    pub fn split(
        &mut self,
        routes: &Routes,
        database: u8,
        command: &Command,
        request: &Request<'_>,
    ) -> Result<Merge, Fault> {
        let step = if command.id == CommandId::Mset { 2 } else { 1 };
        let keys = (1..request.len()).step_by(step);
        self.clear();
        let mut order = Vec::with_capacity(keys.len());
        for position in keys.clone() {
            let part = self.part_of(routes.owner_of_key(database, request.arg(position))?);
            self.parts[usize::from(part)].arguments += step;
            order.push(part);
        }
        for part in &mut self.parts[..self.used] {
            encode::array(&mut part.bytes, part.arguments);
            encode::bulk(&mut part.bytes, command.name);
        }
        for (position, &part) in keys.zip(&order) {
            self.parts[usize::from(part)]
                .bytes
                .extend_from_slice(request.encoded_args(position, position + step - 1));
        }
        Ok(Merge {
            command: command.id,
            writes: command.flags.contains(Flags::WRITE),
            parts: self.used,
            order,
        })
    }

    /// Each group with its request.
    pub fn parts(&self) -> impl Iterator<Item = (u16, &[u8])> {
        self.parts[..self.used].iter().map(|part| (part.group, part.bytes.as_slice()))
    }

    /// Forgets the current request, and frees what an unusually large one needed.
    pub fn clear(&mut self) {
        let used = std::mem::take(&mut self.used);
        for part in &mut self.parts[..used] {
            part.bytes.clear();
            part.bytes.shrink_to(KEPT_PART_BYTES);
        }
    }

    #[inline]
    fn part_of(&mut self, group: u16) -> u16 {
        let id = usize::from(group);
        if self.positions.len() <= id {
            self.positions.resize(id + 1, 0);
        }
        if self.parts[..self.used].get(usize::from(self.positions[id])).is_none_or(|part| part.group != group)
        {
            if self.parts.len() == self.used {
                self.parts.push(Part::default());
            }
            (self.parts[self.used].group, self.parts[self.used].arguments) = (group, 1);
            self.positions[id] = self.used as u16;
            self.used += 1;
        }
        self.positions[id]
    }
}

impl Merge {
    pub fn parts(&self) -> usize {
        self.parts
    }

    /// Appends the one reply that stands for `replies`, which are in the order of the parts.
    pub fn apply<'a>(&self, replies: impl Iterator<Item = &'a [u8]> + Clone, out: &mut Vec<u8>) {
        if let Some(error) = replies.clone().find(|part| reply::is_error(part)) {
            if self.writes && !replies.clone().all(reply::is_error) {
                return out.extend(Fault::from_reply(error).after_partial_success().reply());
            }
            // If one part is in doubt, so is the whole.
            let doubtful = replies.clone().find(|part| Fault::from_reply(part).may_have_run());
            return out.extend_from_slice(doubtful.unwrap_or(error));
        }
        let start = out.len();
        if self.combine(replies, out).is_none() {
            out.truncate(start);
            out.extend(Fault::unexpected_reply().reply());
        }
    }

    fn combine<'a>(&self, replies: impl Iterator<Item = &'a [u8]>, out: &mut Vec<u8>) -> Option<()> {
        match self.command {
            CommandId::Mset => out.extend_from_slice(encode::OK),
            CommandId::Mget => {
                let mut parts: Vec<_> = replies.map(reply::elements).collect::<Option<_>>()?;
                out.reserve(parts.iter().map(|part| part.bytes().len()).sum());
                encode::array(out, self.order.len());
                for &part in &self.order {
                    out.extend_from_slice(parts[usize::from(part)].next()?);
                }
            }
            _ => encode::integer(out, replies.map(reply::integer).sum::<Option<i64>>()?),
        }
        Some(())
    }
}
