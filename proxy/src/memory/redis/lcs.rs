//! `LCS`: the longest common subsequence of two values.

use cacheway_protocol::resp::{self, Value, is};

use super::database::Database;
use super::{Answer, count, integer, needs_real_redis, operand, syntax_error};

/// The most that the two lengths, each plus one, may multiply to. It bounds how long a worker is
/// held up, and keeps a subsequence's length within 16 bits.
const MAX_CELLS: usize = 4 << 20;

pub(super) fn compare(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut wants_length = false;
    let mut wants_runs = false;
    let mut shows_lengths = false;
    let mut shortest = 0;
    let mut options = &args[3..];
    while let Some(option) = options.split_off_first() {
        match option {
            _ if is(option, "len") => wants_length = true,
            _ if is(option, "idx") => wants_runs = true,
            _ if is(option, "withmatchlen") => shows_lengths = true,
            _ if is(option, "minmatchlen") => shortest = integer(operand(&mut options)?)?,
            _ => return Err(syntax_error()),
        }
    }
    if wants_length && wants_runs {
        return Err(resp::error(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    let [a, b] = [1, 2].map(|at| database.read(args[at]).map(|it| it.value).unwrap_or_default());
    if (a.len() + 1).saturating_mul(b.len() + 1) > MAX_CELLS {
        return Err(needs_real_redis("LCS of values this long"));
    }
    let pairs = common_positions(&a, &b);
    if wants_length {
        return Ok(count(pairs.len()));
    } else if !wants_runs {
        return Ok(Value::bulk(pairs.iter().rev().map(|&(at, _)| a[at]).collect::<Vec<u8>>()));
    }
    let describe = |run: &[(usize, usize)]| {
        let range = |last: usize| Value::Array(vec![count(last + 1 - run.len()), count(last)]);
        let length = shows_lengths.then(|| count(run.len()));
        Value::Array([range(run[0].0), range(run[0].1)].into_iter().chain(length).collect())
    };
    let runs = pairs.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
    let runs =
        Value::Array(runs.filter(|run| run.len() as i64 >= shortest).map(describe).collect());
    Ok(Value::Map(vec![Value::bulk("matches"), runs, Value::bulk("len"), count(pairs.len())]))
}

/// Where each byte of the subsequence is in `a` and in `b`, last first. Ties go as in Redis.
fn common_positions(a: &[u8], b: &[u8]) -> Vec<(usize, usize)> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    // The length of the subsequence of the first `i` bytes of `a` and the first `j` of `b`.
    let mut lengths = vec![0u16; cell(a.len(), b.len()) + 1];
    for i in 0..a.len() {
        for j in 0..b.len() {
            lengths[cell(i + 1, j + 1)] = if a[i] == b[j] {
                lengths[cell(i, j)] + 1
            } else {
                lengths[cell(i, j + 1)].max(lengths[cell(i + 1, j)])
            };
        }
    }
    let mut i = a.len();
    let mut j = b.len();
    let mut pairs = Vec::new();
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            i -= 1;
            j -= 1;
            pairs.push((i, j));
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    pairs
}
