//! The longest common subsequence of two strings.

use slotway_protocol::number::parse_i64;

use crate::Reply;

/// Bytes that are adjacent in both strings.
struct Run {
    starts: [usize; 2],
    length: usize,
}

/// Writes the reply to LCS with these `options`, or gives its error. Its table may take `limit_bytes`.
pub fn run<'a>(
    [left, right]: [&[u8]; 2],
    mut options: impl Iterator<Item = &'a [u8]>,
    limit_bytes: usize,
    reply: &mut Reply,
) -> Result<(), &'static str> {
    const SYNTAX: &str = "ERR syntax error";
    let (mut length_only, mut positions, mut run_lengths, mut shortest_run) = (false, false, false, 0);
    while let Some(option) = options.next() {
        match &option.to_ascii_lowercase()[..] {
            b"len" => length_only = true,
            b"idx" => positions = true,
            b"withmatchlen" => run_lengths = true,
            b"minmatchlen" => {
                shortest_run = {
                    let length = parse_i64(options.next().ok_or(SYNTAX)?);
                    length.ok_or("ERR value is not an integer or out of range")?.max(0) as usize
                }
            }
            _ => return Err(SYNTAX),
        }
    }
    if length_only && positions {
        return Err("ERR If you want both the length and indexes, please just use IDX.");
    }
    if (left.len() + 1).saturating_mul(right.len() + 1) > limit_bytes / size_of::<u32>() {
        return Err("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");
    }

    let mut runs = common_runs(left, right);
    let length: usize = runs.iter().map(|run| run.length).sum();
    if length_only {
        reply.integer(length);
    } else if positions {
        runs.retain(|run| run.length >= shortest_run);
        reply.map(2);
        reply.bulk("matches");
        reply.array(runs.len());
        runs.iter().for_each(|run| write_run(run, run_lengths, reply));
        reply.bulk("len");
        reply.integer(length);
    } else {
        let parts: Vec<_> = runs.iter().rev().map(|run| &left[run.starts[0]..][..run.length]).collect();
        reply.bulk(parts.concat());
    }
    Ok(())
}

fn write_run(run: &Run, with_length: bool, reply: &mut Reply) {
    reply.array(2 + usize::from(with_length));
    for start in run.starts {
        reply.array(2);
        reply.integer(start);
        reply.integer(start + run.length - 1);
    }
    if with_length {
        reply.integer(run.length);
    }
}

/// The runs of the subsequence, last first. Among equally long subsequences it picks the one Redis does.
fn common_runs(left: &[u8], right: &[u8]) -> Vec<Run> {
    let width = right.len() + 1;
    let mut lengths = vec![0_u32; (left.len() + 1) * width];
    for (row, left_byte) in left.iter().enumerate() {
        let (above, current) = lengths[row * width..][..2 * width].split_at_mut(width);
        for (column, right_byte) in right.iter().enumerate() {
            current[column + 1] = if left_byte == right_byte {
                above[column] + 1
            } else {
                above[column + 1].max(current[column])
            };
        }
    }
    let (mut row, mut column, mut runs) = (left.len(), right.len(), Vec::new());
    while row > 0 && column > 0 {
        let pairs = left[..row].iter().rev().zip(right[..column].iter().rev());
        let length = pairs.take_while(|(left_byte, right_byte)| left_byte == right_byte).count();
        if length > 0 {
            (row, column) = (row - length, column - length);
            runs.push(Run { starts: [row, column], length });
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}
