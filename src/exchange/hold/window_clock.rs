//! When the next window of a stream closes.

use std::time::Instant;

use super::texts::Texts;
use crate::config::Windows;
use crate::exchange::message::Moment;

pub struct WindowClock {
    windows: Windows,
    size: usize,
    /// When the oldest text that awaits a scan arrived.
    since: Option<Instant>,
    is_first: bool,
}

impl WindowClock {
    pub fn new(windows: Windows) -> Self {
        Self { windows, size: windows.first, since: None, is_first: true }
    }

    /// Whether the window is full or its time is up.
    pub fn is_due(&mut self, texts: &Texts, moment: Moment) -> bool {
        if !texts.awaits_scan() {
            // A tool call that seemed complete has gone on, so there is nothing to time until it ends.
            self.since = None;
            return false;
        }
        self.since.get_or_insert(moment.now);
        let size = if moment.quota_is_scarce { self.windows.largest } else { self.size };
        let is_late = self.deadline(texts).is_some_and(|deadline| deadline <= moment.now);
        texts.unscanned_characters() >= size || is_late
    }

    /// The time limit spends a scan only if it lets something go: text, or the reply's headers.
    pub fn deadline(&self, texts: &Texts) -> Option<Instant> {
        if texts.is_scanning() || !texts.awaits_scan() {
            return None;
        }
        if !self.is_first && !texts.gains_from_scan() {
            return None;
        }
        self.since?.checked_add(self.windows.max_wait)
    }

    pub fn window_closed(&mut self, was_scanned: bool) {
        self.since = None;
        if was_scanned {
            self.is_first = false;
            self.size = self.size.saturating_add(self.size.div_ceil(2)).min(self.windows.largest);
        }
    }
}
