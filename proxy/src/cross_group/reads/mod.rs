//! SINTER, ZUNION, PFCOUNT, LCS and their kin. The proxy reads the keys and computes the reply, so nothing is written
//! anywhere, and a full server can answer.

mod sets;

use futures_util::future::try_join_all;
use slotway_compute::hyperloglog::{self, REGISTER_COUNT, Sketch};
use slotway_compute::{Reply, lcs};
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};

use super::payload::check_sizes;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked, integer, request};
use crate::base::threads::compute;
use crate::session::Pass;

/// As in Redis, LCS may take as much memory as the longest string.
const MAX_LCS_BYTES: usize = 512 << 20;

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let keys = command.keys(&request).map(|at| Ok((pass.owner_of(request.arg(at))?, request.arg(at))));
    let keys = keys.collect::<Result<Vec<_>, Fault>>()?;
    if !matches!(command.id, CommandId::Pfcount | CommandId::Lcs) {
        return sets::run(pass, command, request, &keys).await;
    }
    check_sizes(pass, &keys).await?;
    let get =
        async |&(group, key): &(u16, &[u8])| pass.call(group, &request!("GET", key), Effect::SlowRead).await;
    let strings = try_join_all(keys.iter().map(get)).await?;
    if command.id == CommandId::Pfcount {
        return count_distinct(strings);
    }
    let not_strings = |fault: Fault| match fault.cause().starts_with("WRONGTYPE ") {
        true => Fault::new("ERR The specified keys must contain string values"),
        false => fault,
    };
    let strings = strings.into_iter().map(checked).collect::<Result<Vec<_>, _>>().map_err(not_strings)?;
    let (request, mut reply) = (request.to_owned(), Reply::new(pass.groups.spec.protocol));
    compute(strings[0].len().saturating_mul(strings[1].len()), move || {
        let strings = [0, 1].map(|index| reply::string(&strings[index]).unwrap_or_default());
        lcs::run(strings, request.view().args().skip(3), MAX_LCS_BYTES, &mut reply).map_err(Fault::new)?;
        Ok(reply.bytes)
    })
    .await
}

fn count_distinct(strings: Vec<Vec<u8>>) -> Outcome {
    let mut registers = Box::new([0; REGISTER_COUNT]);
    for string in strings {
        let string = checked(string)?;
        let Some(bytes) = reply::string(&string) else { continue };
        let sketch = Sketch::new(bytes)
            .ok_or_else(|| Fault::new("WRONGTYPE Key is not a valid HyperLogLog string value."))?;
        sketch
            .merge_into(&mut registers)
            .map_err(|_| Fault::new("INVALIDOBJ Corrupted HLL object detected"))?;
    }
    integer(hyperloglog::estimate(&registers))
}
