//! The text of a body, gathered from its frames, and the outcomes that it has so far.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Instant;

use super::channel::{CallChannel, Tail, TextChannel};
use super::channels::{Channel, Channels};
use super::continuation::Continuation;
use super::parsed::ParsedFrame;
use super::wholes::Wholes;
use crate::config::Windows;
use crate::formats::{Attachment, Closes, Field, Format, Origin};
use crate::guards::{Document, DocumentOutcome, Outcomes};
use crate::outcome::Outcome;
use crate::refusal::{Code, Refusal};
use crate::segment::{Kind, Segment, Tool};

const BYTES_PER_ENTRY: usize = 160;
/// A shorter string may equal the end of another channel by chance.
const SHORTEST_ECHO: usize = 32;

const MOST_FRAGMENTS_COMPARED: usize = 16;
const LONGEST_TOOL_NAME: usize = 256;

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
    /// For the text channels of an unknown format, by their index.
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

    /// Takes the fields out of a frame, and says what each waits for.
    pub fn add(&mut self, frame: &mut ParsedFrame, now: Instant) -> Result<Vec<Part>, Refusal> {
        let judged = std::mem::take(&mut frame.extraction.fields).into_iter().map(|field| (field, true));
        let mut fields: Vec<_> =
            judged.chain(frame.out_of_scope.drain(..).map(|field| (field, false))).collect();
        // Fragments go first, because Perplexity repeats all of the text so far beside each one.
        fields.sort_by_key(|(field, _)| field.channel.is_none());
        // The event that names a streamed call may have empty arguments, which say nothing of the real ones.
        if fields.iter().any(|(field, _)| field.channel.is_some() && field.origin.opens_call()) {
            fields.retain(|(field, _)| field.channel.is_some() || !is_call_without_arguments(&field.segment));
        }
        let is_unknown_format = frame.format.is_some_and(Format::is_generic);
        let (mut parts, mut growth) = (Vec::with_capacity(fields.len()), Growth::default());
        for (field, is_judged) in fields {
            let (kind, tool_group) = (field.segment.kind, field.segment.tool.as_ref().map(|tool| tool.group));
            let part = |source| Part { origin: field.origin.clone(), kind, tool_group, source };
            let Some(id) = field.channel else {
                // Some servers send each token in `message` too, where it has to get the same mask.
                let source = self.fragment_equal_to(&field.segment, &parts);
                let source = source.unwrap_or_else(|| self.add_whole(field.segment, is_judged));
                parts.push(Part { origin: field.origin, kind, tool_group, source });
                continue;
            };
            match self.channels.channel_for(id, &field, is_judged)? {
                Channel::Text(channel) if is_unknown_format => {
                    parts.push(part(self.add_unknown(channel, &field.segment.text, now, &mut growth)));
                }
                Channel::Text(channel) => {
                    let span = self.channels.texts[channel].append(&field.segment.text);
                    self.channel_bytes += span.len();
                    growth.note(Channel::Text(channel), field.segment.prose.then_some(id.lane));
                    parts.push(part(Source::Fragment { channel, span }));
                }
                Channel::Call(call) => {
                    parts.extend(self.add_other_names(call, &field, is_judged).into_iter().map(part));
                    self.channels.calls[call].append(&field.segment.text);
                    self.channel_bytes += field.segment.text.len();
                    growth.note(Channel::Call(call), Some(id.lane));
                    parts.push(part(Source::CallFragment { call }));
                }
            }
        }
        for Attachment { bytes, kind, age, tool, origin } in frame.extraction.documents.drain(..) {
            let tool_group = tool.as_ref().map(|tool| tool.group);
            let index = self.wholes.add_document(Document { bytes: bytes.into(), kind, age, tool });
            parts.push(Part { origin, kind, tool_group, source: Source::Whole { index } });
        }
        self.channels.end_event(&frame.extraction.closes, &growth.channels, &growth.lanes);
        self.close_left_behind(&growth);
        self.settle_out_of_scope();
        Ok(parts)
    }

    pub fn close_all(&mut self) {
        self.channels.end_event(&Closes::All, &[], &[]);
        self.settle_out_of_scope();
    }

    /// When the next channel of an unknown format counts as ended, unless it grows.
    pub fn idle_deadline(&self) -> Option<Instant> {
        self.open_unknown_channels().filter_map(|index| self.idle_at(index)).min()
    }

    pub fn close_idle(&mut self, now: Instant) {
        for index in self.open_unknown_channels().collect::<Vec<_>>() {
            if self.idle_at(index).is_some_and(|idle_at| idle_at <= now) {
                self.channels.texts[index].is_open = false;
            }
        }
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

    fn fragment_equal_to(&self, segment: &Segment, parts: &[Part]) -> Option<Source> {
        // Fragments come first among a frame's parts.
        let mut fragments = parts.iter().map_while(|part| match &part.source {
            Source::Fragment { channel, span } => Some((*channel, span.clone(), part.kind)),
            _ => None,
        });
        let is_equal = |(channel, span, kind): &(usize, Range<usize>, Kind)| {
            *kind == segment.kind && self.channels.texts[*channel].whole.text[span.clone()] == segment.text
        };
        // JSON is judged without its spacing and escapes, so it is not the same text in its frame.
        if segment.literals.is_some() {
            return None;
        }
        fragments
            .by_ref()
            .take(MOST_FRAGMENTS_COMPARED)
            .find(is_equal)
            .map(|(channel, span, _)| Source::Fragment { channel, span })
    }

    fn add_whole(&mut self, segment: Segment, is_judged: bool) -> Source {
        if !is_judged {
            return Source::Whole { index: self.wholes.add_out_of_scope(segment) };
        }
        let is_echoed = |channel: &TextChannel| {
            channel.is_judged && channel.whole.kind == segment.kind && channel.whole.text == segment.text
        };
        match self.channels.texts.iter().position(is_echoed) {
            Some(channel) => Source::Echo { channel, length: segment.text.len() },
            None => Source::Whole { index: self.wholes.add(segment) },
        }
    }

    fn add_unknown(&mut self, channel: usize, string: &str, now: Instant, growth: &mut Growth) -> Source {
        let texts = &mut self.channels.texts;
        // A last event often has the whole answer once more, under a path of its own.
        if texts[channel].whole.text.is_empty()
            && string.len() >= SHORTEST_ECHO
            && let Some(echoed) = texts.iter().position(|other| other.whole.text.ends_with(string))
        {
            let end = texts[echoed].whole.text.len();
            return Source::Fragment { channel: echoed, span: end - string.len()..end };
        }
        let length = texts[channel].whole.text.len();
        let continuation = self.continuations.entry(channel).or_insert_with(|| Continuation::new(now));
        let span = continuation.add(string, &mut texts[channel], now);
        if span.end > length {
            self.channel_bytes += span.end - length;
            growth.note(Channel::Text(channel), None);
        }
        Source::Fragment { channel, span }
    }

    /// A second name for a running call is ignored by some clients, takes the first one's place in others, and is
    /// appended to it in still others. Each tool that the client may thus call is judged.
    fn add_other_names(&mut self, call: usize, field: &Field, is_judged: bool) -> Vec<Source> {
        let (Some(first), Some(next)) = (&mut self.channels.calls[call].whole.tool, &field.segment.tool)
        else {
            return Vec::new();
        };
        if !is_judged || next.name.is_empty() || next.name == first.name {
            return Vec::new();
        }
        if first.name.is_empty() {
            first.name.clone_from(&next.name);
            return Vec::new();
        }
        let joined = first.name.chars().chain(next.name.chars()).take(LONGEST_TOOL_NAME).collect();
        let names = [std::mem::replace(&mut first.name, joined), next.name.clone()];
        let call_to = |name| {
            let tool = Some(Tool { name, group: next.group });
            Segment { text: "{}".to_owned(), tool, literals: Some(Vec::new()), ..field.segment }
        };
        names.map(|name| Source::Whole { index: self.wholes.add(call_to(name)) }).into()
    }

    fn close_left_behind(&mut self, growth: &Growth) {
        if growth.channels.is_empty() {
            return;
        }
        for index in self.open_unknown_channels().collect::<Vec<_>>() {
            if !growth.channels.contains(&Channel::Text(index))
                && self.continuations.get_mut(&index).is_some_and(Continuation::miss_event)
            {
                self.channels.texts[index].is_open = false;
            }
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

    fn open_unknown_channels(&self) -> impl Iterator<Item = usize> {
        self.channels.active().filter_map(|channel| match channel {
            Channel::Text(index)
                if self.channels.texts[index].is_open && self.continuations.contains_key(&index) =>
            {
                Some(index)
            }
            _ => None,
        })
    }

    fn idle_at(&self, index: usize) -> Option<Instant> {
        self.continuations.get(&index)?.idle_at(&self.channels.texts[index], self.windows.max_wait)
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

fn is_call_without_arguments(segment: &Segment) -> bool {
    segment.kind == Kind::ToolCall && matches!(segment.text.trim(), "" | "{}")
}
