//! The text of a body, gathered from its frames, and the outcomes that it has so far.

use std::ops::Range;

use super::channel::{CallFragment, TextChannel};
use super::channels::{Channel, Channels};
use super::wholes::Wholes;
use crate::formats::{Closes, Field, Origin};
use crate::guards::Outcomes;
use crate::json::{self, Leniency};
use crate::outcome::Outcome;
use crate::refusal::Refusal;
use crate::segment::{Mask, Segment, clip};

const BYTES_PER_ENTRY: usize = 160;

/// The text whose outcome one string of a frame waits for.
#[derive(Debug)]
pub enum Source {
    Fragment {
        channel: usize,
        span: Range<usize>,
    },
    /// A repeat of a channel's text, as in a closing event.
    Echo {
        channel: usize,
        length: usize,
    },
    CallFragment {
        call: usize,
    },
    Whole {
        index: usize,
    },
}

/// What its outcome does to one string of a frame.
#[derive(Debug, PartialEq)]
pub enum Change {
    None,
    Mask(Mask),
    Replace(String),
    /// A part of the text has left without the change.
    TooLate,
}

pub struct Texts {
    channels: Channels,
    wholes: Wholes,
    /// How many characters of an open channel wait for the next scan.
    tail: usize,
    channel_bytes: usize,
    /// What each segment of the running scan stands for.
    in_scan: Option<Vec<Target>>,
    pub is_masked: bool,
}

enum Target {
    Window { channel: usize, span: Range<usize> },
    Whole { index: usize },
}

impl Texts {
    pub fn new(wholes: Wholes, tail: usize) -> Self {
        Self {
            channels: Channels::default(),
            wholes,
            tail,
            channel_bytes: 0,
            in_scan: None,
            is_masked: false,
        }
    }

    /// Takes in the fields of one frame, and says what each waits for.
    pub fn add(&mut self, mut fields: Vec<Field>, closes: &Closes) -> Result<Vec<(Origin, Source)>, Refusal> {
        let mut parts = Vec::with_capacity(fields.len());
        let (mut continued, mut advanced_lanes) = (Vec::new(), Vec::new());
        // Fragments go first, because Perplexity repeats all of the text so far beside each one.
        fields.sort_by_key(|field| field.channel.is_none());
        for field in fields {
            let Some(id) = field.channel else {
                parts.push((field.origin, self.add_whole(field.segment)));
                continue;
            };
            let channel = self.channels.channel_for(id, &field)?;
            if !continued.contains(&channel) {
                continued.push(channel);
                if field.segment.prose || matches!(channel, Channel::Call(_)) {
                    advanced_lanes.push(id.lane);
                }
            }
            parts.push((field.origin, self.add_fragment(channel, &field.segment.text)));
        }
        self.channels.end_event(closes, &continued, &advanced_lanes);
        Ok(parts)
    }

    pub fn close_all(&mut self) {
        self.channels.end_event(&Closes::All, &[], &[]);
    }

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

    /// About how much memory the texts take.
    pub fn bytes(&self) -> usize {
        let entries = self.channels.count() + self.wholes.count();
        self.channel_bytes + self.wholes.waiting_bytes() + entries * BYTES_PER_ENTRY
    }

    /// Everything that awaits a scan. If that is nothing but blanks and repeats, no scan is running after it.
    pub fn begin_scan(&mut self) -> Vec<Segment> {
        let (mut targets, mut segments) = (Vec::new(), Vec::new());
        for channel in self.channels.active().collect::<Vec<_>>() {
            match channel {
                Channel::Call(index) if self.channels.calls[index].awaits_scan() => {
                    let call = &mut self.channels.calls[index];
                    call.judged_as = Some(self.wholes.add_streamed_call(call.segment()));
                }
                Channel::Text(index) if self.channels.texts[index].unscanned > 0 => {
                    let (span, window) = self.channels.texts[index].take_window();
                    if window.text.trim().is_empty() {
                        self.channels.texts[index].settle_window(span, &[], self.tail);
                    } else {
                        targets.push(Target::Window { channel: index, span });
                        segments.push(window);
                    }
                }
                _ => {}
            }
        }
        self.channels.retire_closed();
        for (index, segment) in self.wholes.take_waiting() {
            targets.push(Target::Whole { index });
            segments.push(segment);
        }
        if !targets.is_empty() {
            self.in_scan = Some(targets);
        }
        segments
    }

    pub fn end_scan(&mut self, outcomes: &Outcomes) {
        for (position, target) in self.in_scan.take().unwrap_or_default().into_iter().enumerate() {
            let outcome = outcomes.of(position);
            self.is_masked |= !outcome.ranges().is_empty();
            match target {
                Target::Window { channel, span } => {
                    self.channels.texts[channel].settle_window(span, outcome.ranges(), self.tail);
                }
                Target::Whole { index } => self.wholes.settle(index, outcome.clone()),
            }
        }
    }

    /// Whether the outcome of this text is final.
    pub fn is_settled(&self, source: &Source) -> bool {
        match *source {
            Source::Fragment { channel, ref span } => self.channels.texts[channel].is_settled(span.end),
            Source::Echo { channel, length } => self.channels.texts[channel].is_settled(length),
            Source::CallFragment { call } => self.call_outcome(call).is_some(),
            Source::Whole { index } => self.wholes.outcome(index).is_some(),
        }
    }

    /// For a settled text, in the order in which the frames leave.
    pub fn change(&mut self, origin: &Origin, source: &Source) -> Change {
        let masked = |mask: Mask| if mask.is_empty() { Change::None } else { Change::Mask(mask) };
        match *source {
            Source::Fragment { channel, ref span } => self.channels.texts[channel]
                .masked_fragment(span.clone())
                .map_or(Change::None, Change::Replace),
            Source::Echo { channel, length } => masked(clip(self.channels.texts[channel].mask(), 0..length)),
            Source::Whole { index } => match self.wholes.outcome(index) {
                Some(outcome) => masked(outcome.ranges().to_vec()),
                None => Change::TooLate,
            },
            Source::CallFragment { .. } if origin.opens_call() => Change::None,
            Source::CallFragment { call } => self.call_change(call),
        }
    }

    /// The answers that no single scan saw whole, as the client got them.
    pub fn take_windowed_answers(&mut self) -> Vec<String> {
        let channels = std::mem::take(&mut self.channels);
        channels.texts.into_iter().filter_map(TextChannel::into_windowed_answer).collect()
    }

    fn add_fragment(&mut self, channel: Channel, text: &str) -> Source {
        self.channel_bytes += text.len();
        match channel {
            Channel::Text(channel) => {
                Source::Fragment { channel, span: self.channels.texts[channel].append(text) }
            }
            Channel::Call(call) => {
                self.channels.calls[call].append(text);
                Source::CallFragment { call }
            }
        }
    }

    fn add_whole(&mut self, segment: Segment) -> Source {
        let is_echoed =
            |channel: &TextChannel| channel.whole.kind == segment.kind && channel.whole.text == segment.text;
        match self.channels.texts.iter().position(is_echoed) {
            Some(channel) => Source::Echo { channel, length: segment.text.len() },
            None => Source::Whole { index: self.wholes.add(segment) },
        }
    }

    fn call_outcome(&self, call: usize) -> Option<&Outcome> {
        self.wholes.outcome(self.channels.calls[call].judged_as?)
    }

    /// A fragment may end inside an escape, so the first one gets all of the masked arguments and the others none.
    fn call_change(&mut self, call: usize) -> Change {
        let Some(mask) = self.call_outcome(call).map(|outcome| outcome.ranges().to_vec()) else {
            return Change::TooLate;
        };
        let call = &mut self.channels.calls[call];
        match call.next_fragment() {
            _ if mask.is_empty() => Change::None,
            CallFragment::First => Change::Replace(json::mask(&call.whole.text, Leniency::Truncated, &mask)),
            CallFragment::Later => Change::Replace(String::new()),
            CallFragment::AfterGrowth => Change::TooLate,
        }
    }
}
