//! The pipeline that both directions share: frames are held, their text is judged, and they leave with its outcomes.
//!
//! A request or a JSON reply is a stream of one frame.

mod channel;
mod channels;
mod continuation;
mod editor;
mod frame;
mod message_place;
mod parsed;
mod release;
mod resent;
mod texts;
mod wholes;
mod window_clock;

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use super::message::Moment;
use super::placeholders::Placeholders;
use crate::config::Windows;
use crate::formats::{Closes, Extraction};
use crate::guards::Outcomes;
use crate::refusal::Refusal;
pub use editor::Editor;
pub use frame::HeldFrame;
pub use parsed::{ParsedFrame, Syntax};
pub use release::{Permit, Released, release};
pub use texts::Scan;
use texts::Texts;
use wholes::Wholes;
use window_clock::WindowClock;

const MOST_TEXTS_BESIDE_LINES: usize = 8;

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
    has_placeholders: bool,
    /// No more frames will come.
    is_closed: bool,
    /// The latest text came before an event that ends the answer, so its window need not wait for more.
    is_after_last_event: bool,
    pub has_scanned: bool,
    /// Bytes that may leave and have not been sent yet.
    pub released: Released,
    pub frames_released: u64,
}

impl Hold {
    pub fn for_request(windows: Windows) -> Self {
        Self::new(Release::Whole, windows, Wholes::default(), false)
    }

    /// `passed` has the fingerprints of the request's texts that the reply may repeat.
    pub fn for_reply(
        release: Release,
        windows: Windows,
        passed: HashSet<blake3::Hash>,
        has_placeholders: bool,
    ) -> Self {
        Self::new(release, windows, Wholes::sharing_outcomes(passed), has_placeholders)
    }

    fn new(release: Release, windows: Windows, wholes: Wholes, has_placeholders: bool) -> Self {
        Self {
            release,
            windows,
            clock: WindowClock::new(windows),
            frames: VecDeque::new(),
            frame_bytes: 0,
            texts: Texts::new(wholes, windows, has_placeholders),
            has_placeholders,
            is_after_last_event: false,
            has_scanned: false,
            tool_groups: 0,
            is_closed: false,
            released: Released::default(),
            frames_released: 0,
        }
    }

    pub fn add(&mut self, mut frame: ParsedFrame, now: Instant) -> Result<(), Refusal> {
        if self.release == Release::Messages && self.frames.is_empty() {
            // Such a stream may stay open for days, so it keeps nothing from one message to the next.
            self.forget_texts();
        }
        // Each frame counts its tool groups from zero.
        let Extraction { fields, documents, .. } = &mut frame.extraction;
        let of_fields = fields.iter_mut().filter_map(|field| field.segment.tool.as_mut());
        for tool in of_fields.chain(documents.iter_mut().filter_map(|document| document.tool.as_mut())) {
            tool.group += self.tool_groups;
        }
        self.tool_groups += frame.extraction.tool_groups;
        if frame.extraction.closes == Closes::All || !frame.extraction.fields.is_empty() {
            self.is_after_last_event = frame.extraction.closes == Closes::All;
        }
        let frame = HeldFrame::new(frame, &mut self.texts, now)?;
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

    /// Ends the channels of an unknown format that have been silent for too long.
    pub fn close_idle(&mut self, now: Instant) {
        if self.release == Release::Windows {
            self.texts.close_idle(now);
        }
    }

    pub fn is_scan_due(&mut self, moment: Moment) -> bool {
        let is_due = match self.release {
            Release::Whole => self.is_closed,
            Release::Windows => {
                self.clock.is_due(&self.texts, moment) || self.is_closed || self.is_after_last_event
            }
            Release::Messages => true,
        };
        is_due && self.texts.awaits_scan() && !self.texts.is_scanning()
    }

    /// What to judge. With `None`, what awaited a scan has its outcome already.
    pub fn begin_scan(&mut self) -> Option<Scan> {
        let scan = self.texts.begin_scan();
        self.has_scanned |= scan.is_some();
        self.clock.window_closed(scan.is_some());
        scan
    }

    /// Returns whether some document, or a page of one, could not be read.
    pub fn end_scan(&mut self, outcomes: &Outcomes) -> Result<bool, Refusal> {
        self.texts.end_scan(outcomes)
    }

    /// Whether two segments of the running scan are in one message. `None` if they are not even in one conversation.
    pub fn are_in_one_message(&self, one: usize, other: usize) -> Option<bool> {
        let frame = self.frame_in_scan(one)?;
        let message = |position| frame.message_of(frame.part_with(self.texts.whole_in_scan(position)?)?);
        let (one, other) = (message(one)?, message(other)?);
        (one.conversation == other.conversation).then_some(one.message == other.message)
    }

    /// Adds to a refusal of the running scan the lines of a batch among which its finding lies.
    pub fn name_batch_lines(&self, refusal: Refusal, suspects: &[usize]) -> Refusal {
        let line = |position: &usize| self.frame_in_scan(*position)?.batch_line_id.as_deref();
        let mut suspects = suspects.to_vec();
        suspects.sort_unstable();
        // A few texts of an upload, such as the file's name, stand before or after its lines.
        let first = suspects.iter().take(MOST_TEXTS_BESIDE_LINES).find_map(line);
        let last = suspects.iter().rev().take(MOST_TEXTS_BESIDE_LINES).find_map(line);
        let lines = match (first, last) {
            (Some(first), Some(last)) if first == last => format!("in the line with the id {first}"),
            (Some(first), Some(last)) => format!("in the lines from {first} to {last}"),
            _ => return refusal,
        };
        match refusal.reason {
            Some(reason) => Refusal::because(refusal.code, format!("{reason}, {lines}")),
            None => Refusal::because(refusal.code, format!("the finding is {lines}")),
        }
    }

    /// Learns the values that the outcomes of a request mask.
    pub fn collect_values(&self, placeholders: &mut Placeholders) -> Result<(), Refusal> {
        self.frames.iter().try_for_each(|frame| frame.collect_values(&self.texts, placeholders))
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

    pub fn frame_count(&self) -> usize {
        self.frames.len()
    }

    /// Whether the event that ends the answer has left, and all before it.
    pub fn has_released_last_event(&self) -> bool {
        self.is_after_last_event && self.frames.is_empty() && self.released.is_empty()
    }

    pub fn is_scanning(&self) -> bool {
        self.texts.is_scanning()
    }

    /// Whether no scan is running or called for.
    pub fn is_idle(&self) -> bool {
        !self.texts.is_scanning() && !self.texts.awaits_scan()
    }

    /// When the time of the open window is up, or that of a silent channel.
    pub fn deadline(&self) -> Option<Instant> {
        match self.release {
            Release::Windows => {
                self.clock.deadline(&self.texts).into_iter().chain(self.texts.idle_deadline()).min()
            }
            Release::Whole | Release::Messages => None,
        }
    }

    pub fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    pub fn text_bytes(&self) -> usize {
        self.texts.bytes()
    }

    fn frame_in_scan(&self, position: usize) -> Option<&HeldFrame> {
        let whole = self.texts.whole_in_scan(position)?;
        self.frames.iter().find(|frame| frame.part_with(whole).is_some())
    }

    fn forget_texts(&mut self) {
        self.texts =
            Texts::new(Wholes::sharing_outcomes(HashSet::new()), self.windows, self.has_placeholders);
    }
}
