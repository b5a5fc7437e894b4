//! The hash behind checksums, identities and the spreading of flows.

/// Stirs one word into a hash. Stored checksums depend on it, so it never changes.
#[inline]
pub fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word ^ 0x2545_F491_4F6C_DD1D) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

/// Tells a file from all others that exist now, by its device and inode number.
pub fn file_identity(device: u64, inode: u64) -> u64 {
    mix(mix(0, device), inode)
}

pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = (!rest.is_empty()).then(|| rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    words.iter().copied().map(u64::from_le_bytes).chain(last).fold(mix(seed, bytes.len() as u64), mix)
}
