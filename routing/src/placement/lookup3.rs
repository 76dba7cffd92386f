//! Bob Jenkins's lookup3 `hashlittle`, which twemproxy calls `jenkins`.

use super::little_endian;

pub(super) fn hash_little(key: &[u8], initial: u32) -> u32 {
    let mut state = [0xDEAD_BEEF_u32.wrapping_add(key.len() as u32).wrapping_add(initial); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (word, bytes) in state.iter_mut().zip(block.chunks(4)) {
            *word = word.wrapping_add(little_endian(bytes) as u32);
        }
        if blocks.peek().is_some() { mix(&mut state) } else { finish(&mut state) }
    }
    state[2]
}

fn mix(state: &mut [u32; 3]) {
    for (step, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [this, next, last] = [0, 1, 2].map(|offset| (step + offset) % 3);
        state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(rotation);
        state[last] = state[last].wrapping_add(state[next]);
    }
}

fn finish(state: &mut [u32; 3]) {
    for (step, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let this = (step + 2) % 3;
        let previous = state[(step + 1) % 3];
        state[this] = (state[this] ^ previous).wrapping_sub(previous.rotate_left(rotation));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_answers() {
        let long = "Four score and seven years ago";
        for (key, initial, hash) in
            [("", 0, 0xDEADBEEF), (long, 0, 0x17770551), (long, 1, 0xCD628161)]
        {
            assert_eq!(hash_little(key.as_bytes(), initial), hash, "{key:?} from {initial}");
        }
    }
}
