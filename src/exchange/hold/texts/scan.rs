//! Picks the text for the next scan, and writes its outcomes back.

use super::{InScan, Scan, Texts};
use crate::exchange::hold::channels::Channel;
use crate::guards::{DocumentOutcome, Outcomes};
use crate::outcome::Outcome;
use crate::refusal::{Code, Refusal};

impl Texts {
    pub fn is_scanning(&self) -> bool {
        self.in_scan.is_some()
    }

    pub fn awaits_scan(&self) -> bool {
        self.wholes.awaits_scan()
            || self.channels.active().any(|channel| match channel {
                Channel::Text(index) => self.channels.texts[index].unscanned > 0,
                Channel::Call(index) => self.channels.calls[index].awaits_scan(),
            })
    }

    /// Whether a scan now would let some frame go.
    pub fn gains_from_scan(&self) -> bool {
        self.wholes.awaits_scan()
            || self.channels.active().any(|channel| match channel {
                Channel::Text(index) => self.channels.texts[index].gains_from_scan(self.tail),
                Channel::Call(index) => self.channels.calls[index].awaits_scan(),
            })
    }

    /// About how many new characters a scan would cover.
    pub fn unscanned_characters(&self) -> usize {
        let in_channels = self.channels.active().map(|channel| match channel {
            Channel::Text(index) => self.channels.texts[index].unscanned,
            Channel::Call(index) if self.channels.calls[index].awaits_scan() => {
                self.channels.calls[index].whole.text.len()
            }
            Channel::Call(_) => 0,
        });
        self.wholes.waiting_new_bytes() + in_channels.sum::<usize>()
    }

    /// Everything that awaits a scan. `None` if that was nothing but blanks and repeats, which need none.
    pub fn begin_scan(&mut self) -> Option<Scan> {
        let (mut in_scan, mut segments) = (Vec::new(), Vec::new());
        for channel in self.channels.active().collect::<Vec<_>>() {
            match channel {
                Channel::Call(index) if self.channels.calls[index].awaits_scan() => {
                    let call = &mut self.channels.calls[index];
                    call.judged_as = Some(self.wholes.add(call.segment()));
                }
                Channel::Text(index) if self.channels.texts[index].unscanned > 0 => {
                    let (span, window) = self.channels.texts[index].take_window();
                    if window.text.trim().is_empty() {
                        self.channels.texts[index].settle_window(span, &Outcome::Pass, self.tail);
                    } else {
                        in_scan.push(InScan::Window { channel: index, span });
                        segments.push(window);
                    }
                }
                _ => {}
            }
        }
        self.channels.retire_closed();
        for (index, segment) in self.wholes.take_waiting() {
            in_scan.push(InScan::Whole { index });
            segments.push(segment);
        }
        let documents;
        (self.documents_in_scan, documents) = self.wholes.take_waiting_documents().into_iter().unzip();
        if in_scan.is_empty() && self.documents_in_scan.is_empty() {
            return None;
        }
        self.in_scan = Some(in_scan);
        Some(Scan { segments, documents })
    }

    /// The index among the whole texts of the running scan's segment at `position`. Its documents come last.
    pub fn whole_in_scan(&self, position: usize) -> Option<usize> {
        let segments = self.in_scan.as_ref()?;
        if position >= segments.len() {
            return self.documents_in_scan.get(position - segments.len()).copied();
        }
        match &segments[position] {
            InScan::Whole { index } => Some(*index),
            InScan::Window { .. } => None,
        }
    }

    /// Returns whether some document, or a page of one, could not be read.
    pub fn end_scan(&mut self, outcomes: &Outcomes) -> Result<bool, Refusal> {
        let mut has_unread = false;
        for (position, index) in self.documents_in_scan.drain(..).enumerate() {
            let outcome = outcomes.of_document(position);
            has_unread |=
                !matches!(outcome, DocumentOutcome::Pass { unread_pages: 0 } | DocumentOutcome::Block);
            self.wholes.settle(
                index,
                if outcome == DocumentOutcome::Block { Outcome::Block } else { Outcome::Pass },
            );
        }
        for (position, scanned) in self.in_scan.take().unwrap_or_default().into_iter().enumerate() {
            let outcome = outcomes.of(position);
            self.is_masked |= !outcome.ranges().is_empty();
            match scanned {
                // Running text can't be taken out of a stream.
                InScan::Window { .. } if *outcome == Outcome::Block => {
                    return Err(Code::ResponseBlocked.into());
                }
                InScan::Window { channel, span } => {
                    self.channels.texts[channel].settle_window(span, outcome, self.tail)
                }
                InScan::Whole { index } => self.wholes.settle(index, outcome.clone()),
            }
        }
        Ok(has_unread)
    }
}
