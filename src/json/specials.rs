//! Finds the bytes that have a meaning inside a JSON string, sixteen at a time.
//!
//! Source code has such a byte in every twenty or so, at which rate a call to `memchr` for each costs more than the search.

use wide::u8x16;

const LANES: usize = 16;

/// The positions of the quotes, backslashes and control characters.
pub fn specials(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let (mut block_end, mut found) = (0, 0_u32);
    std::iter::from_fn(move || {
        while found == 0 {
            found = in_block(bytes.get(block_end..)?);
            block_end += LANES;
        }
        let position = block_end - LANES + found.trailing_zeros() as usize;
        found &= found - 1;
        Some(position)
    })
}

/// One bit for each of the first sixteen bytes.
#[inline]
fn in_block(bytes: &[u8]) -> u32 {
    let block = u8x16::from_array(bytes.first_chunk().copied().unwrap_or_else(|| padded(bytes)));
    let is_control = block.min(u8x16::splat(0x1f)).simd_eq(block);
    (block.simd_eq(u8x16::splat(b'"')) | block.simd_eq(u8x16::splat(b'\\')) | is_control).to_bitmask()
}

fn padded(bytes: &[u8]) -> [u8; LANES] {
    let mut block = [b' '; LANES];
    block[..bytes.len()].copy_from_slice(bytes);
    block
}
