//! MSETNX and MSETEX, whose condition is on all their keys together. Their slots are locked.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode};

use super::calls::scratch_key;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build, checked, integer, request};
use crate::session::Pass;

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let mut pairs: BTreeMap<u16, Vec<&[u8]>> = BTreeMap::new();
    let (mut count, mut end) = (0, 0);
    for at in command.keys(&request) {
        let value = request.get(at + 1).ok_or_else(|| Fault::new("ERR wrong number of key-value pairs"))?;
        pairs.entry(pass.owner_of(request.arg(at))?).or_default().extend([request.arg(at), value]);
        (count, end) = (count + 1, at + 2);
    }
    let encode = |words: &[&[&[u8]]]| build(|out| encode::command(out, &words.concat()));
    let mut options = Vec::from_iter(request.args().skip(end));
    if !options.is_empty() {
        // A server checks the options, on a key that nobody sees.
        let (scratch, group) = (scratch_key(0), pass.owner_of(request.arg(2))?);
        let trial = vec![encode(&[&[b"MSETEX", b"1", &scratch, b""], &options]), request!("UNLINK", scratch)];
        checked(pass.try_out(group, trial).await?.remove(0))?;
    }
    let mut take =
        |word: &str| options.extract_if(.., |it| it.eq_ignore_ascii_case(word.as_bytes())).count() > 0;
    let must_exist = match (take("nx") || command.id == CommandId::Msetnx, take("xx")) {
        (true, _) => Some(0),
        (false, needs_all) => needs_all.then_some(count),
    };
    if let Some(must_exist) = must_exist {
        let look = async |(&group, pairs): (&u16, &Vec<&[u8]>)| {
            let keys = Vec::from_iter(pairs.iter().step_by(2).copied());
            pass.in_flight.step(group, false).await?;
            let connection = pass.groups.backends.shared(pass.groups.spec).to(group);
            checked(connection.call(&encode(&[&[b"EXISTS"], &keys]), Effect::Read).await?)
        };
        if fault::integers(&try_join_all(pairs.iter().map(look)).await?)?.into_iter().sum::<i64>()
            != must_exist
        {
            return integer(0);
        }
    }
    let set = |(&group, pairs): (&u16, &Vec<&[u8]>)| {
        let count = (pairs.len() / 2).to_string();
        let start: &[&[u8]] = if options.is_empty() { &[b"MSET"] } else { &[b"MSETEX", count.as_bytes()] };
        pass.on(group, encode(&[start, pairs, &options]))
    };
    for outcome in pass.write(pairs.iter().map(set).collect()).await? {
        checked(outcome?)?;
    }
    integer(1)
}
