//! Cuts the bytes of a reply into frames, once the first of them have shown how.

use std::collections::VecDeque;

use crate::documents;
use crate::framing::detect::{Detected, Detector};
use crate::framing::{Frame, Framing, Splitter};
use crate::refusal::Refusal;

pub struct ReplyCutter {
    /// What the head announces, until the first bytes have shown what it is.
    pub framing: Framing,
    /// Whether text with no framing may be cut as it arrives, instead of being one frame.
    may_stream_text: bool,
    state: State,
    /// Frames that were taken and are to be read again.
    put_back: VecDeque<Vec<u8>>,
}

enum State {
    Detecting(Detector, Vec<u8>),
    Framed(Splitter),
    RawText { text: Vec<u8>, has_ended: bool },
}

impl ReplyCutter {
    pub fn new(announced: Framing, expects_stream: bool, may_stream_text: bool) -> Self {
        let mut detector = Detector::new(announced);
        detector.expects_stream = expects_stream;
        let state = State::Detecting(detector, Vec::new());
        Self { framing: announced, may_stream_text, state, put_back: VecDeque::new() }
    }

    pub fn push(&mut self, bytes: Vec<u8>, end: bool) {
        match &mut self.state {
            State::Framed(splitter) => {
                splitter.push(bytes);
                if end {
                    splitter.end();
                }
            }
            State::Detecting(detector, start) => {
                append(start, bytes);
                let Some(detected) = detector.detect(start, end) else { return };
                let start = std::mem::take(start);
                match detected {
                    Detected::RawText if self.may_stream_text && !end && !documents::is_document(&start) => {
                        (self.framing, self.state) =
                            (Framing::Whole, State::RawText { text: start, has_ended: false });
                    }
                    Detected::RawText => self.frame_as(self.framing, start, end),
                    Detected::Framed(framing) => self.frame_as(framing, start, end),
                }
            }
            State::RawText { text, has_ended } => {
                // The text was only a preamble to SSE events, whose tokens have to be joined.
                let has_event =
                    bytes.starts_with(b"data:") || memchr::memmem::find(&bytes, b"\ndata:").is_some();
                append(text, bytes);
                *has_ended = end;
                if has_event {
                    let text = std::mem::take(text);
                    self.frame_as(Framing::Sse, text, end);
                }
            }
        }
    }

    /// The next frame, if it is complete. `limit` stops the wait for one that says that it is larger.
    pub fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>, Refusal> {
        if let Some(bytes) = self.put_back.pop_front() {
            return Ok(Some(Frame { bytes, unterminated: self.is_spent() }));
        }
        match &mut self.state {
            State::Detecting(..) => Ok(None),
            State::Framed(splitter) => splitter.next_frame(limit),
            State::RawText { text, has_ended } => {
                // White space stays with the word after it, and the start of a character with its end.
                let cut_character = text.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
                let length = if *has_ended {
                    text.len()
                } else {
                    text[..text.len() - cut_character].trim_ascii_end().len()
                };
                Ok((length > 0).then(|| Frame { bytes: text.drain(..length).collect(), unterminated: false }))
            }
        }
    }

    /// Makes these the next frames.
    pub fn put_back(&mut self, frames: impl DoubleEndedIterator<Item = Vec<u8>>) {
        frames.rev().for_each(|frame| self.put_back.push_front(frame));
    }

    pub fn is_raw_text(&self) -> bool {
        matches!(self.state, State::RawText { .. })
    }

    /// Whether the reply has more frames than one.
    pub fn is_stream(&self) -> bool {
        self.framing != Framing::Whole || self.is_raw_text()
    }

    /// Whether the reply has ended and every frame was taken.
    pub fn is_spent(&self) -> bool {
        let is_all_cut = match &self.state {
            State::Detecting(..) => false,
            State::Framed(splitter) => splitter.is_spent(),
            State::RawText { text, has_ended } => *has_ended && text.is_empty(),
        };
        is_all_cut && self.put_back.is_empty()
    }

    pub fn buffered_bytes(&self) -> usize {
        let uncut = match &self.state {
            State::Detecting(_, text) | State::RawText { text, .. } => text.len(),
            State::Framed(splitter) => splitter.buffered(),
        };
        uncut + self.put_back.iter().map(Vec::len).sum::<usize>()
    }

    fn frame_as(&mut self, framing: Framing, start: Vec<u8>, end: bool) {
        (self.framing, self.state) = (framing, State::Framed(Splitter::new(framing)));
        self.push(start, end);
    }
}

/// Most bodies come in one piece, which is then not copied.
fn append(buffer: &mut Vec<u8>, bytes: Vec<u8>) {
    if buffer.is_empty() {
        *buffer = bytes;
    } else {
        buffer.extend(bytes);
    }
}
