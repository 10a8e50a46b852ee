//! The text of a body, gathered from its frames, and the outcomes that it has so far.

mod add;
mod scan;
mod unknown_format;

use std::collections::HashMap;
use std::ops::Range;

use super::channel::{CallChannel, Tail, TextChannel};
use super::channels::{Channel, Channels};
use super::continuation::Continuation;
use super::wholes::Wholes;
use crate::config::Windows;
use crate::formats::{Closes, Origin};
use crate::guards::Document;
use crate::outcome::Outcome;
use crate::segment::{Kind, Segment};

const BYTES_PER_ENTRY: usize = 160;

/// One string of a frame.
pub struct Part {
    pub origin: Origin,
    pub kind: Kind,
    pub tool_group: Option<usize>,
    pub source: Source,
}

/// The text whose outcome a part waits for.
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

pub struct Texts {
    channels: Channels,
    /// For the text channels whose end no event may announce, by their index.
    continuations: HashMap<usize, Continuation>,
    wholes: Wholes,
    windows: Windows,
    tail: Tail,
    channel_bytes: usize,
    /// What each segment of the running scan stands for.
    in_scan: Option<Vec<InScan>>,
    /// The same for its documents.
    documents_in_scan: Vec<usize>,
    pub is_masked: bool,
}

/// What the guards are to judge in one wait.
pub struct Scan {
    pub segments: Vec<Segment>,
    pub documents: Vec<Document>,
}

enum InScan {
    Window { channel: usize, span: Range<usize> },
    Whole { index: usize },
}

/// What one event has added to.
#[derive(Default)]
struct Growth {
    channels: Vec<Channel>,
    /// The lanes in which that was an answer or a call.
    lanes: Vec<u64>,
}

impl Texts {
    pub fn new(wholes: Wholes, windows: Windows, has_placeholders: bool) -> Self {
        Self {
            channels: Channels::default(),
            continuations: HashMap::new(),
            wholes,
            windows,
            tail: Tail { characters: windows.tail, has_placeholders },
            channel_bytes: 0,
            in_scan: None,
            documents_in_scan: Vec::new(),
            is_masked: false,
        }
    }

    pub fn close_all(&mut self) {
        self.channels.end_event(&Closes::All, &[], &[]);
        self.settle_out_of_scope();
    }

    /// About how much memory the texts take.
    pub fn bytes(&self) -> usize {
        let entries = self.channels.count() + self.wholes.count();
        self.channel_bytes + self.wholes.waiting_bytes() + entries * BYTES_PER_ENTRY
    }

    /// Whether the outcome of this text is final.
    pub fn is_settled(&self, source: &Source) -> bool {
        match *source {
            Source::Fragment { channel, ref span } => self.channels.texts[channel].is_settled(span.end),
            Source::Echo { channel, length } => self.channels.texts[channel].is_settled(length),
            Source::CallFragment { .. } | Source::Whole { .. } => self.outcome(source).is_some(),
        }
    }

    /// The outcome of a text that is judged whole, once it has one.
    pub fn outcome(&self, source: &Source) -> Option<&Outcome> {
        self.wholes.outcome(self.whole_index(source)?)
    }

    /// The tool that a call is for, or the empty string.
    pub fn tool_name(&self, source: &Source) -> &str {
        self.whole_index(source).map_or("", |index| self.wholes.tool_name(index))
    }

    pub fn text_channel(&mut self, index: usize) -> &mut TextChannel {
        &mut self.channels.texts[index]
    }

    pub fn call_channel(&mut self, index: usize) -> &mut CallChannel {
        &mut self.channels.calls[index]
    }

    /// The answers that no single scan saw whole, as the client got them.
    pub fn take_windowed_answers(&mut self) -> Vec<String> {
        let channels = std::mem::take(&mut self.channels);
        channels.texts.into_iter().filter_map(TextChannel::into_windowed_answer).collect()
    }

    fn whole_index(&self, source: &Source) -> Option<usize> {
        match *source {
            Source::CallFragment { call } => self.channels.calls[call].judged_as,
            Source::Whole { index } => Some(index),
            Source::Fragment { .. } | Source::Echo { .. } => None,
        }
    }

    /// Text that the policy does not scan is held only for its placeholders, so it waits for no window.
    fn settle_out_of_scope(&mut self) {
        if !self.tail.has_placeholders {
            return;
        }
        for channel in self.channels.active().collect::<Vec<_>>() {
            match channel {
                Channel::Text(index) if !self.channels.texts[index].is_judged => {
                    self.channels.texts[index].skip_scan()
                }
                Channel::Call(index) => {
                    let call = &mut self.channels.calls[index];
                    if !call.is_judged && call.awaits_scan() {
                        call.judged_as = Some(self.wholes.add_out_of_scope(call.segment()));
                    }
                }
                Channel::Text(_) => {}
            }
        }
    }
}

impl Growth {
    fn note(&mut self, channel: Channel, lane: Option<u64>) {
        if !self.channels.contains(&channel) {
            self.channels.push(channel);
            self.lanes.extend(lane);
        }
    }
}
