//! What must hold for any input. The fuzz targets in `fuzz/` and the seeded tests here both run these.
//!
//! An input's first line makes the choices, such as a framing or a chunk size. The rest is the payload.

// A broken invariant is reported by a panic.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod decoding;
mod exchange;
mod formats;
mod framing;
mod json;
mod multipart;
mod proxy;

pub use decoding::decoding;
pub use exchange::exchange;
pub use formats::formats;
pub use framing::framing;
pub use json::{json, masks};
pub use multipart::multipart;

use crate::segment::Mask;

/// Both have a space, so that neither can pass for an id.
const FORBIDDEN: &str = "vile zorblax";
const SECRET: &str = "4111 1111";

struct Choices<'a>(std::slice::Iter<'a, u8>);

impl<'a> Choices<'a> {
    fn split(input: &'a [u8]) -> (Self, &'a [u8]) {
        let (line, payload) = input.split_at(memchr::memchr(b'\n', input).map_or(0, |end| end + 1));
        (Self(line.strip_suffix(b"\n").unwrap_or_default().iter()), payload)
    }

    /// A digit chooses its own value, and a line that has run out chooses zero.
    fn below(&mut self, limit: usize) -> usize {
        self.0.next().map_or(0, |byte| usize::from(byte.wrapping_sub(b'0'))) % limit.max(1)
    }

    fn among<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    fn chunk_size(&mut self) -> usize {
        self.among(&[usize::MAX, 1, 2, 7, 33, 150])
    }
}

/// Where a scanner would mask `text`.
fn find(text: &str, secret: &str) -> Mask {
    text.match_indices(secret).map(|(at, _)| at..at + secret.len()).collect()
}

fn contains(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}

#[cfg(test)]
mod tests;
