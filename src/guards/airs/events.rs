//! Packs tool traffic into tool events, and splits what is too large for one.

use super::pacer::Pacer;
use super::scan::{Content, MOST_SCANS, Member, tool_name};
use super::scan_text::{Piece, ScanText};
use super::split::{self, Load};
use super::tool_json::{self, Part};
use crate::segment::Kind;

/// About what the JSON around one call or definition takes, without its name.
const WRAPPING: Load = Load { bytes: 64, urls: 0 };

#[derive(Clone, Copy)]
pub enum EventKind {
    /// `tools/call`, for calls and results.
    Call,
    /// `tools/list`, for definitions.
    List,
}

pub struct Packer<'a> {
    kind: EventKind,
    full: Vec<Content<'a>>,
    /// What the next event holds so far, and how much that is.
    parts: Vec<Part<'a>>,
    load: Load,
}

impl<'a> Packer<'a> {
    pub fn new(kind: EventKind) -> Self {
        Self { kind, full: Vec::new(), parts: Vec::new(), load: Load::default() }
    }

    /// How many events are full.
    pub fn count(&self) -> usize {
        self.full.len()
    }

    /// Adds one definition, or one call with its result. It is spread over events only if none can hold it.
    pub async fn add(&mut self, members: &[Member<'a>], pacer: &mut Pacer) {
        let Some(&(_, first)) = members.first() else { return };
        let wrapping = WRAPPING + Load::of(tool_name(first));
        let mut parts = Vec::new();
        for &(index, segment) in members {
            for span in split::spans(&segment.text, Load::MOST - wrapping).take(MOST_SCANS + 1) {
                pacer.step(span.len()).await;
                parts.push((Load::of(&segment.text[span.clone()]), Part { index, segment, span }));
            }
        }
        self.make_room(parts.iter().fold(wrapping, |sum, &(load, _)| sum + load));
        self.load = self.load + wrapping;
        for (load, part) in parts {
            if !(self.load + load).fits() {
                self.close_event();
                self.load = wrapping;
            }
            pacer.step(load.bytes).await;
            self.load = self.load + load;
            self.parts.push(part);
        }
    }

    pub fn finish(mut self) -> Vec<Content<'a>> {
        self.close_event();
        self.full
    }

    fn make_room(&mut self, load: Load) {
        if !(self.load + load).fits() {
            self.close_event();
        }
    }

    fn close_event(&mut self) {
        let parts = std::mem::take(&mut self.parts);
        self.load = Load::default();
        if parts.is_empty() {
            return;
        }
        self.full.push(match self.kind {
            EventKind::Call => call_event(parts),
            EventKind::List => Content::ToolList(Piece::whole(tool_json::definitions(&parts))),
        });
    }
}

/// The event is in its tool's name. If it has calls of several tools, their names are in its input.
fn call_event(parts: Vec<Part>) -> Content {
    let first_name = tool_name(parts[0].segment);
    let is_one_tool = parts.iter().all(|part| tool_name(part.segment) == first_name);
    let (calls, results): (Vec<_>, Vec<_>) =
        parts.into_iter().partition(|part| part.segment.kind == Kind::ToolCall);
    let input = if is_one_tool && tool_json::by_group(&calls).count() == 1 {
        tool_json::arguments(&calls)
    } else {
        tool_json::named_calls(&calls)
    };
    let mut output = ScanText::default();
    for Part { index, segment, span } in results {
        output.line("", index, &segment.text, span);
    }
    let name = if is_one_tool { first_name } else { "" };
    Content::ToolCall { name, input: side(input), output: side(output) }
}

/// AIRS refuses an empty side.
fn side(text: ScanText) -> Option<Piece> {
    if text.is_empty() { None } else { Some(Piece::whole(text)) }
}
