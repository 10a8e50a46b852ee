//! The text of a reply, gathered from its frames, and the verdicts on it.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::channel::Channel;
use crate::exchange::context::fingerprint;
use crate::formats::{ChannelId, Closes, Field};
use crate::guards::Outcomes;
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Mask, Segment};

const MAX_CHANNELS: usize = 4096;
/// How many texts back a call looks for its echo.
const ECHO_DISTANCE: usize = 64;
const BYTES_PER_ENTRY: usize = 160;

/// The text whose verdict one string of a frame waits for.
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
    Call {
        channel: usize,
    },
    Whole {
        index: usize,
    },
}

#[derive(Default)]
pub struct Texts {
    pub channels: Vec<Channel>,
    by_id: HashMap<ChannelId, usize>,
    /// The channels that are open or await a scan, so that an event need not look at the others.
    active: Vec<(ChannelId, usize)>,
    /// The masks of whole texts; `None` until the verdict.
    verdicts: Vec<Option<Mask>>,
    by_fingerprint: HashMap<blake3::Hash, usize>,
    waiting: Vec<(usize, Segment)>,
    waiting_bytes: usize,
    /// The part of that which the model wrote. A request's echo must not use up the first window.
    waiting_news: usize,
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
    pub fn already_judged(fingerprints: HashSet<blake3::Hash>) -> Self {
        let by_fingerprint = fingerprints.into_iter().map(|fingerprint| (fingerprint, 0)).collect();
        Self { by_fingerprint, verdicts: vec![Some(Vec::new())], ..Self::default() }
    }

    /// Takes in the fields of one frame, which it may reorder, and says what each waits for.
    pub fn add(&mut self, fields: &mut [Field], closes: &Closes) -> Result<Vec<Source>, Refusal> {
        let mut sources = Vec::with_capacity(fields.len());
        let mut continued = Vec::new();
        let mut advanced_lanes = Vec::new();
        // Fragments go first, because Perplexity repeats all of the text so far beside each one.
        fields.sort_by_key(|field| field.channel.is_none());
        for field in fields {
            let Some(id) = field.channel else {
                sources.push(self.add_whole(&mut field.segment));
                continue;
            };
            if field.origin.opens_call() {
                self.forget_finished_calls(id.lane);
            }
            let channel = self.channel_for(id, field)?;
            self.channel_bytes += field.segment.text.len();
            let span = self.channels[channel].append(&field.segment.text);
            let is_call = self.channels[channel].is_call();
            sources.push(if is_call { Source::Call { channel } } else { Source::Fragment { channel, span } });
            if !continued.contains(&channel) {
                continued.push(channel);
                advanced_lanes.extend((is_call || field.segment.prose).then_some(id.lane));
            }
        }
        // No event ends a model's reasoning: the answer just begins. Its tail would hold up all that follows.
        for &(id, index) in &self.active {
            let channel = &mut self.channels[index];
            let is_left_behind =
                advanced_lanes.contains(&id.lane) && !channel.is_call() && !continued.contains(&index);
            channel.is_open &= !is_left_behind && !closes.covers(id.lane);
        }
        Ok(sources)
    }

    pub fn close_all(&mut self) {
        self.active.iter().for_each(|&(_, index)| self.channels[index].is_open = false);
    }

    pub fn is_scanning(&self) -> bool {
        self.in_scan.is_some()
    }

    pub fn awaits_scan(&self) -> bool {
        !self.waiting.is_empty() || self.unscanned().next().is_some()
    }

    pub fn gains_from_scan(&self, tail: usize) -> bool {
        !self.waiting.is_empty() || self.unscanned().any(|channel| channel.gains_from_scan(tail))
    }

    /// About how many new characters a scan would cover.
    pub fn fresh(&self) -> usize {
        self.waiting_news + self.unscanned().map(|channel| channel.fresh).sum::<usize>()
    }

    pub fn bytes(&self) -> usize {
        self.channel_bytes
            + self.waiting_bytes
            + (self.channels.len() + self.verdicts.len()) * BYTES_PER_ENTRY
    }

    /// Everything that awaits a scan. If that is nothing but blanks and repeats, no scan is running after it.
    pub fn begin_scan(&mut self, tail: usize) -> Vec<Segment> {
        let (mut targets, mut segments) = (Vec::new(), Vec::new());
        for (_, index) in self.active.clone() {
            let channel = &mut self.channels[index];
            if !channel.awaits_scan() {
                continue;
            }
            if channel.is_call() {
                let call = channel.take_call();
                // A closing event may have brought the same arguments, but without the tool's name.
                let echo =
                    self.waiting.iter_mut().rev().take(ECHO_DISTANCE).find(|echo| echo.1.text == call.text);
                if let Some((_, echo)) = echo.filter(|echo| echo.1.kind == call.kind) {
                    echo.tool.clone_from(&call.tool);
                }
                self.channels[index].verdict = Some(self.whole_index(call));
                continue;
            }
            match channel.take_window() {
                (span, window) if window.text.trim().is_empty() => channel.clear_window(span, &[], tail),
                (span, window) => {
                    targets.push(Target::Window { channel: index, span });
                    segments.push(window);
                }
            }
        }
        self.active.retain(|&(_, index)| self.channels[index].is_open);
        (self.waiting_bytes, self.waiting_news) = (0, 0);
        for (index, segment) in self.waiting.drain(..) {
            targets.push(Target::Whole { index });
            segments.push(segment);
        }
        self.in_scan = (!targets.is_empty()).then_some(targets);
        segments
    }

    pub fn clear(&mut self, outcomes: &Outcomes, tail: usize) {
        for (position, target) in self.in_scan.take().into_iter().flatten().enumerate() {
            let mask = outcomes.mask(position);
            self.is_masked |= !mask.is_empty();
            match target {
                Target::Window { channel, span } => self.channels[channel].clear_window(span, mask, tail),
                Target::Whole { index } => self.verdicts[index] = Some(mask.to_vec()),
            }
        }
    }

    pub fn has_cleared(&self, source: &Source) -> bool {
        match *source {
            Source::Fragment { channel, ref span } => self.channels[channel].has_cleared(span.end),
            Source::Echo { channel, length } => self.channels[channel].has_cleared(length),
            Source::Call { channel } => {
                self.channels[channel].verdict.is_some_and(|index| self.verdicts[index].is_some())
            }
            Source::Whole { index } => self.verdicts[index].is_some(),
        }
    }

    pub fn whole_mask(&self, index: usize) -> &[Range<usize>] {
        self.verdicts[index].as_deref().unwrap_or_default()
    }

    /// See `Channel::masked_call_fragment`.
    pub fn masked_call_fragment(&mut self, channel: usize) -> Result<Option<String>, ()> {
        let channel = &mut self.channels[channel];
        let mask = channel.verdict.and_then(|index| self.verdicts[index].as_deref());
        channel.masked_call_fragment(mask.ok_or(())?)
    }

    fn unscanned(&self) -> impl Iterator<Item = &Channel> {
        self.active.iter().map(|&(_, index)| &self.channels[index]).filter(|channel| channel.awaits_scan())
    }

    fn channel_for(&mut self, id: ChannelId, field: &Field) -> Result<usize, Refusal> {
        let continues = |&index: &usize| {
            let channel = &mut self.channels[index];
            // Some servers give every call the same index, so a name after whole arguments starts a new one.
            let is_next_call = field.origin.opens_call() && channel.has_whole_arguments();
            channel.whole.kind == field.segment.kind && !is_next_call
        };
        let index = match self.by_id.get(&id).copied().filter(continues) {
            Some(index) => index,
            None if self.channels.len() == MAX_CHANNELS => {
                return Err(Refusal::because(Code::TooLarge, "the stream has too many parts"));
            }
            None => {
                self.by_id.insert(id, self.channels.len());
                self.channels.push(Channel::new(&field.segment));
                self.channels.len() - 1
            }
        };
        if !self.active.iter().any(|active| active.1 == index) {
            self.active.push((id, index));
        }
        Ok(index)
    }

    /// The next call in this lane may use the same slots, and must not be joined to an earlier one.
    fn forget_finished_calls(&mut self, lane: u64) {
        let is_finished_call = |channel: &Channel| channel.is_call() && !channel.is_open;
        self.by_id.retain(|id, index| id.lane != lane || !is_finished_call(&self.channels[*index]));
    }

    fn add_whole(&mut self, segment: &mut Segment) -> Source {
        let is_echoed = |channel: &Channel| {
            !channel.is_call() && channel.whole.kind == segment.kind && channel.whole.text == segment.text
        };
        if let Some(channel) = self.channels.iter().position(is_echoed) {
            return Source::Echo { channel, length: segment.text.len() };
        }
        let (text, tool, literals) =
            (std::mem::take(&mut segment.text), segment.tool.take(), segment.literals.take());
        Source::Whole { index: self.whole_index(Segment { text, tool, literals, ..*segment }) }
    }

    /// A text that the reply has had before shares that one's verdict.
    fn whole_index(&mut self, segment: Segment) -> usize {
        *self.by_fingerprint.entry(fingerprint(segment.kind, &segment.text)).or_insert_with(|| {
            let index = self.verdicts.len();
            let is_blank = matches!(segment.text.trim(), "" | "{}");
            self.verdicts.push(is_blank.then(Vec::new));
            if !is_blank {
                self.waiting_bytes += segment.text.len();
                self.waiting_news += if segment.age == Age::History { 0 } else { segment.text.len() };
                self.waiting.push((index, segment));
            }
            index
        })
    }
}
