//! The pipeline that both directions share: frames are held, their text is judged, and they leave with its outcomes.
//!
//! A request or a JSON reply is a stream of one frame.

mod channel;
mod channels;
mod frame;
mod parsed;
mod release;
mod texts;
mod wholes;
mod window_clock;

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use super::message::Moment;
use crate::config::Windows;
use crate::guards::Outcomes;
use crate::refusal::Refusal;
use crate::segment::Segment;
pub use frame::{Editor, HeldFrame};
pub use parsed::{ParsedFrame, Syntax};
pub use release::{Permit, Released, release};
use texts::Texts;
use wholes::Wholes;
use window_clock::WindowClock;

/// When held frames are judged and released.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// All together, once the body has ended.
    Whole,
    /// A token stream, in overlapping windows.
    Windows,
    /// Each frame is a message of its own, as in MCP.
    Messages,
}

pub struct Hold {
    pub release: Release,
    windows: Windows,
    clock: WindowClock,
    frames: VecDeque<HeldFrame>,
    frame_bytes: usize,
    texts: Texts,
    /// How many tool groups the frames so far have used.
    tool_groups: usize,
    /// No more frames will come.
    is_closed: bool,
    /// Bytes that may leave and have not been sent yet.
    pub released: Released,
    pub frames_released: u64,
}

impl Hold {
    pub fn for_request(windows: Windows) -> Self {
        Self::new(Release::Whole, windows, Wholes::default())
    }

    /// `passed` has the fingerprints of the request's texts that the reply may repeat.
    pub fn for_reply(release: Release, windows: Windows, passed: HashSet<blake3::Hash>) -> Self {
        Self::new(release, windows, Wholes::sharing_outcomes(passed))
    }

    fn new(release: Release, windows: Windows, wholes: Wholes) -> Self {
        Self {
            release,
            windows,
            clock: WindowClock::new(windows),
            frames: VecDeque::new(),
            frame_bytes: 0,
            texts: Texts::new(wholes, windows.tail),
            tool_groups: 0,
            is_closed: false,
            released: Released::default(),
            frames_released: 0,
        }
    }

    pub fn add(&mut self, mut frame: ParsedFrame) -> Result<(), Refusal> {
        if self.release == Release::Messages && self.frames.is_empty() {
            // Such a stream may stay open for days, so it keeps nothing from one message to the next.
            self.forget_texts();
        }
        // Each frame counts its tool groups from zero.
        for tool in frame.extraction.fields.iter_mut().filter_map(|field| field.segment.tool.as_mut()) {
            tool.group += self.tool_groups;
        }
        self.tool_groups += frame.extraction.tool_groups;
        let frame = HeldFrame::new(frame, &mut self.texts)?;
        if self.release == Release::Messages {
            self.texts.close_all();
        }
        self.frame_bytes += frame.weight();
        self.frames.push_back(frame);
        Ok(())
    }

    /// Says that no more frames will come.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.texts.close_all();
    }

    pub fn is_scan_due(&mut self, moment: Moment) -> bool {
        let is_due = match self.release {
            Release::Whole => self.is_closed,
            Release::Windows => self.clock.is_due(&self.texts, moment) || self.is_closed,
            Release::Messages => true,
        };
        is_due && self.texts.awaits_scan() && !self.texts.is_scanning()
    }

    /// The segments to judge. If there are none, what awaited a scan has its outcome already.
    pub fn begin_scan(&mut self) -> Vec<Segment> {
        let segments = self.texts.begin_scan();
        self.clock.window_closed(!segments.is_empty());
        segments
    }

    pub fn end_scan(&mut self, outcomes: &Outcomes) {
        self.texts.end_scan(outcomes);
    }

    /// Releases the frames at the front that have all their outcomes. After an error, the first frame is the one
    /// whose outcomes could not be applied.
    pub fn release_settled(&mut self, editor: &mut Editor<'_>) -> Result<(), Refusal> {
        while let Some(frame) = self.frames.front() {
            if !frame.has_all_outcomes(&self.texts) {
                break;
            }
            let permit = frame.permit(&mut self.texts, editor)?;
            let Some(frame) = self.frames.pop_front() else { break };
            self.frame_bytes -= frame.weight();
            self.frames_released += 1;
            self.released.append(release(frame.bytes, permit, editor.audit));
        }
        Ok(())
    }

    /// Gives up the held frames, and all that is known of their text.
    pub fn take_frames(&mut self) -> VecDeque<HeldFrame> {
        self.forget_texts();
        self.frame_bytes = 0;
        std::mem::take(&mut self.frames)
    }

    pub fn take_windowed_answers(&mut self) -> Vec<String> {
        self.texts.take_windowed_answers()
    }

    pub fn has_frames(&self) -> bool {
        !self.frames.is_empty()
    }

    pub fn is_scanning(&self) -> bool {
        self.texts.is_scanning()
    }

    /// Whether no scan is running or called for.
    pub fn is_idle(&self) -> bool {
        !self.texts.is_scanning() && !self.texts.awaits_scan()
    }

    /// When the time of the open window is up.
    pub fn deadline(&self) -> Option<Instant> {
        match self.release {
            Release::Windows => self.clock.deadline(&self.texts),
            Release::Whole | Release::Messages => None,
        }
    }

    pub fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    pub fn text_bytes(&self) -> usize {
        self.texts.bytes()
    }

    fn forget_texts(&mut self) {
        self.texts = Texts::new(Wholes::sharing_outcomes(HashSet::new()), self.windows.tail);
    }
}
