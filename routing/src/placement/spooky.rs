//! Bob Jenkins's SpookyHash V2, which weighted ch3 uses to accept or refuse a server.

use super::little_endian;

const FILLER: u64 = 0xDEAD_BEEF_DEAD_BEEF;
const BLOCK_BYTES: usize = 96;

/// The low 32 bits of the hash, with `seed` as both seeds.
pub(super) fn hash32(key: &[u8], seed: u64) -> u32 {
    (if key.len() < 2 * BLOCK_BYTES { short(key, seed) } else { long(key, seed) }) as u32
}

fn add_words(state: &mut [u64], bytes: &[u8]) {
    for (word, bytes) in state.iter_mut().zip(bytes.chunks(8)) {
        *word = word.wrapping_add(little_endian(bytes));
    }
}

fn short(key: &[u8], seed: u64) -> u64 {
    let mut state = [seed, seed, FILLER, FILLER];
    let (halves, tail) = key.as_chunks::<16>();
    for pair in halves.chunks(2) {
        add_words(&mut state[2..], &pair[0]);
        let rotations = [50, 52, 30, 41, 54, 48, 38, 37, 62, 34, 5, 36];
        for (step, rotation) in rotations.into_iter().enumerate() {
            let this = (step + 2) % 4;
            state[this] = state[this].rotate_left(rotation).wrapping_add(state[(step + 3) % 4]);
            state[step % 4] ^= state[this];
        }
        add_words(&mut state[..2], pair[1..].as_flattened());
    }
    state[3] = state[3].wrapping_add((key.len() as u64) << 56);
    let filler = [FILLER.to_le_bytes(); 2];
    add_words(&mut state[2..], if tail.is_empty() { filler.as_flattened() } else { tail });
    for (step, rotation) in [15, 52, 26, 51, 28, 9, 47, 54, 32, 25, 63].into_iter().enumerate() {
        let source = (step + 2) % 4;
        let target = (step + 3) % 4;
        state[target] ^= state[source];
        state[source] = state[source].rotate_left(rotation);
        state[target] = state[target].wrapping_add(state[source]);
    }
    state[0]
}

fn long(key: &[u8], seed: u64) -> u64 {
    let mut state: [u64; 12] = std::array::from_fn(|at| if at % 3 == 2 { FILLER } else { seed });
    let (blocks, tail) = key.as_chunks::<BLOCK_BYTES>();
    for block in blocks {
        let rotations = [11, 32, 43, 31, 17, 28, 39, 57, 55, 54, 22, 46];
        for (step, (bytes, rotation)) in block.chunks(8).zip(rotations).enumerate() {
            let at = |offset| (step + offset) % 12;
            state[step] = state[step].wrapping_add(little_endian(bytes));
            state[at(2)] ^= state[at(10)];
            state[at(11)] = (state[at(11)] ^ state[step]).wrapping_add(state[at(1)]);
            state[step] = state[step].rotate_left(rotation);
        }
    }
    add_words(&mut state, tail);
    state[11] = state[11].wrapping_add((tail.len() as u64) << 56);
    let rounds = [[44, 15, 34, 21, 38, 33, 10, 13, 38, 53, 42, 54]; 3];
    for (step, &rotation) in rounds.as_flattened().iter().enumerate() {
        let [next, second, last] = [1, 2, 11].map(|offset| (step + offset) % 12);
        state[last] = state[last].wrapping_add(state[next]);
        state[second] ^= state[last];
        state[next] = state[next].rotate_left(rotation);
    }
    state[0]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_answers_on_both_sides_of_each_block_edge() {
        for (length, hash) in [
            (0, 0x6F2B12A5),
            (7, 0x000069F7),
            (15, 0x915F6DCA),
            (16, 0xFA690BC0),
            (31, 0x528331D2),
            (32, 0x880943B4),
            (57, 0x6B3E9793),
            (191, 0x869E9870),
            (192, 0x103242D7),
            (250, 0x1DC8C216),
            (287, 0xA33C96C8),
            (288, 0x26656847),
        ] {
            let key: Vec<u8> = (0..length).map(|at: usize| (at + 128) as u8).collect();
            assert_eq!(hash32(&key, 0xFACE_2014), hash, "{length} bytes");
        }
    }
}
