//! A JSON array of objects that arrives one element at a time.

/// Finds where an element ends. A frame is an element with the `[` or `,` before it; the last is the `]`.
#[derive(Debug, Default)]
pub struct Search {
    searched: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Search {
    pub fn frame_length(&mut self, bytes: &[u8]) -> Option<usize> {
        while let Some(&byte) = bytes.get(self.searched) {
            self.searched += 1;
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' => self.depth += 1,
                b'}' if self.depth <= 1 => return Some(std::mem::take(self).searched),
                b'}' => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}

/// Splits a frame into the array's own punctuation and the element.
pub(super) fn element(frame: &[u8]) -> (&[u8], &[u8]) {
    frame.split_at(
        frame.iter().take_while(|byte| byte.is_ascii_whitespace() || b"[,]\0\x1e".contains(byte)).count(),
    )
}
