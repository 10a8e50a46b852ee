//! Sorts the strings of a frame into channels and whole texts.

use std::ops::Range;
use std::time::Instant;

use super::{Growth, Part, Source, Texts};
use crate::exchange::hold::channel::TextChannel;
use crate::exchange::hold::channels::Channel;
use crate::exchange::hold::continuation::Continuation;
use crate::exchange::hold::parsed::ParsedFrame;
use crate::formats::{Attachment, Field, Format};
use crate::guards::Document;
use crate::refusal::Refusal;
use crate::segment::{Kind, Segment, Tool};

const MOST_FRAGMENTS_COMPARED: usize = 16;
const LONGEST_TOOL_NAME: usize = 256;

impl Texts {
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
                    let text = &mut self.channels.texts[channel];
                    let span = if frame.format.is_some_and(|format| format.leaves_open(&field)) {
                        let continuation =
                            self.continuations.entry(channel).or_insert_with(|| Continuation::new(now));
                        continuation.add_fragment(&field.segment.text, text, now)
                    } else {
                        text.append(&field.segment.text)
                    };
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
}

fn is_call_without_arguments(segment: &Segment) -> bool {
    segment.kind == Kind::ToolCall && matches!(segment.text.trim(), "" | "{}")
}
