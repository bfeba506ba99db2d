//! The HyperLogLog commands.

use super::common::Change;
use crate::commands::prelude::*;
use crate::value::Blob;
use crate::value::hyperloglog::{self, Corrupt, REGISTER_COUNT, Registers, Sketch};

const NOT_A_SKETCH: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Pfadd => pfadd,
        CommandId::Pfcount => pfcount,
        CommandId::Pfdebug => pfdebug,
        CommandId::Pfmerge => pfmerge,
        CommandId::Pfselftest => pfselftest,
        _ => return None,
    })
}

fn read<'c>(context: &'c mut Context, key: &[u8]) -> Outcome<Option<Sketch<&'c [u8]>>> {
    context.read::<Blob>(key)?.map(|string| Sketch::new(&**string).ok_or(NOT_A_SKETCH)).transpose()
}

/// The sketch at `key`, and whether it had to be created.
fn write<'c>(context: &'c mut Context, key: &[u8]) -> Outcome<(Sketch<&'c mut Vec<u8>>, bool)> {
    let mut is_new = false;
    let string = context.write_or_insert(key, || {
        is_new = true;
        Blob::editable(hyperloglog::empty())
    })?;
    Sketch::new(&**string).ok_or(NOT_A_SKETCH)?;
    Ok((Sketch::new(string.make_mut()).expect("the string was just checked"), is_new))
}

fn pfadd(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, sparse_max_bytes) = (request.arg(1), context.limits().hll_sparse_max_bytes);
    let (mut sketch, is_new) = write(context, key)?;
    let mut count = usize::from(is_new);
    let added = request.args().skip(2).try_for_each(|element| {
        sketch.add(element, sparse_max_bytes).map(|changed| count += usize::from(changed))
    });
    // Even if damage stopped it half way, what was changed must reach the replicas.
    Change::of(count).record(context, key, Events::STRING, "pfadd");
    reply.flag(count > 0);
    Ok(added?)
}

/// The registers of the union, and whether any of its parts is dense.
fn union(context: &mut Context, request: Request) -> Outcome<(Box<Registers>, bool)> {
    let (mut registers, mut any_dense) = (Box::new([0; REGISTER_COUNT]), false);
    for key in request.args().skip(1) {
        if let Some(sketch) = read(context, key)? {
            any_dense |= sketch.is_dense();
            sketch.merge_into(&mut registers)?;
        }
    }
    Ok((registers, any_dense))
}

fn pfcount(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 2 {
        reply.integer(hyperloglog::estimate(&union(context, request)?.0));
        return Ok(());
    }
    let key = request.arg(1);
    match read(context, key)?.map_or(Some(0), |sketch| sketch.cached_count()) {
        Some(count) => reply.integer(count),
        None => {
            // The cache is part of the string, so filling it is a change that replicas must repeat.
            reply.integer(write(context, key)?.0.count_and_cache()?);
            context.touch(key);
        }
    }
    Ok(())
}

fn pfmerge(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, sparse_max_bytes) = (request.arg(1), context.limits().hll_sparse_max_bytes);
    let (registers, any_dense) = union(context, request)?;
    let (mut sketch, _) = write(context, key)?;
    if any_dense {
        sketch.make_dense()?;
    }
    sketch.raise_all(&registers, sparse_max_bytes)?;
    context.changed(key, Events::STRING, "pfadd");
    reply.ok();
    Ok(())
}

fn pfdebug(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (subcommand, key) = (request.arg(1), request.arg(2));
    if !context.exists(key) {
        return Err(Error::fixed("ERR The specified key does not exist"));
    }
    let (mut sketch, _) = write(context, key)?;
    let was_dense = sketch.is_dense();
    match &subcommand.to_ascii_lowercase()[..] {
        b"decode" => {
            reply.bulk(sketch.describe_runs().ok_or(Error::fixed("ERR HLL encoding is not sparse"))?)
        }
        b"encoding" => reply.simple(if was_dense { "dense" } else { "sparse" }),
        b"getreg" => {
            sketch.make_dense()?;
            reply.array(REGISTER_COUNT);
            sketch.registers()?.iter().for_each(|&register| reply.integer(register));
        }
        b"todense" => {
            sketch.make_dense()?;
            reply.flag(!was_dense);
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", subcommand, "'")),
    }
    let converted = sketch.is_dense() != was_dense;
    context.add_dirty(converted.into());
    Ok(())
}

fn pfselftest(_: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    hyperloglog::self_test().map_err(|failure| Error::new(format!("TESTFAILED {failure}")))?;
    reply.ok();
    Ok(())
}
