//! The longest common subsequence of two strings.

use super::common;
use crate::commands::prelude::*;
use crate::value::Blob;

pub fn lcs(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let limit_bytes = context.max_bulk_bytes();
    let strings = common::read_all::<Blob>(context, request.args().skip(1).take(2))
        .map_err(|_| Error::fixed("ERR The specified keys must contain string values"))?;
    let strings = [0, 1].map(|index| strings[index].map_or(&[][..], |string| string));
    slotway_compute::lcs::run(strings, request.args().skip(3), limit_bytes, reply).map_err(Error::fixed)
}
