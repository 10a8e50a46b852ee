//! What a document holds, and the limits on collecting it.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

/// The most text of one document, and of all the new documents in one body.
pub const MOST_TEXT_BYTES: usize = 8 << 20;
/// The most that the compressed parts of one document may unpack to. Pictures are never unpacked.
pub const MOST_UNPACKED_BYTES: usize = 128 << 20;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    /// Empty if nothing could be read.
    pub text: String,
    /// Pages and slides that are pictures or are damaged. An embedded file that can't be read counts as one.
    pub unread_pages: u32,
}

/// The limit that a document went over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OverLimit {
    Text,
    Unpacked,
    Nesting,
}

/// Gathers the contents of a document and of the files embedded in it.
#[derive(Default)]
pub struct Collector {
    body: String,
    asides: String,
    known_asides: HashSet<String>,
    unread_pages: u32,
    unpacked_bytes: usize,
    embedded_files: Vec<Vec<u8>>,
}

impl Collector {
    /// Adds lines of the running text.
    pub fn add_body(&mut self, text: &str) -> Result<(), OverLimit> {
        append_line(&mut self.body, text);
        self.check_room(0)
    }

    /// Adds text from outside the running text, such as a title or a comment. A repeat is left out.
    pub fn add_aside(&mut self, text: &str) -> Result<(), OverLimit> {
        let text = text.trim();
        if !self.known_asides.contains(text) {
            append_line(&mut self.asides, text);
            self.known_asides.insert(text.to_owned());
        }
        self.check_room(0)
    }

    /// Fails unless this much more text would fit.
    pub fn check_room(&self, bytes: usize) -> Result<(), OverLimit> {
        if self.body.len() + self.asides.len() + bytes > MOST_TEXT_BYTES {
            return Err(OverLimit::Text);
        }
        Ok(())
    }

    pub fn count_unpacked(&mut self, bytes: usize) -> Result<(), OverLimit> {
        self.unpacked_bytes = self.unpacked_bytes.saturating_add(bytes);
        if self.unpacked_bytes > MOST_UNPACKED_BYTES {
            return Err(OverLimit::Unpacked);
        }
        Ok(())
    }

    pub fn count_unread_page(&mut self) {
        self.unread_pages = self.unread_pages.saturating_add(1);
    }

    /// Keeps a file to be read after the one that holds it.
    pub fn add_embedded_file(&mut self, bytes: Vec<u8>) {
        self.embedded_files.push(bytes);
    }

    pub fn take_embedded_files(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.embedded_files)
    }

    pub fn finish(self) -> Contents {
        Contents { text: self.body + &self.asides, unread_pages: self.unread_pages }
    }
}

/// Control characters are dropped, since they could split a word that a model would still read.
fn append_line(lines: &mut String, text: &str) {
    let start = lines.len();
    for piece in text.trim().split(|c: char| c.is_control() && !c.is_whitespace()) {
        lines.push_str(&piece.replace(['\x0b', '\x0c'], "\n"));
    }
    if lines.len() > start {
        lines.push('\n');
    }
}
