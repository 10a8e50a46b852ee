//! Turns segments into as few scans as AIRS's rules allow.
//!
//! AIRS judges one `contents` element a call, finds injection only in `prompt` and `tool_event`, and has rules
//! for tool traffic that it does not apply to a prompt.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::events::{EventKind, Packer};
use super::pacer::Pacer;
use super::scan::{Content, Context, MOST_SCANS, Member, Scan, profile_for, tool_group, tool_name};
use super::scan_text::{Piece, ScanText};
use super::split::{self, Load};
use crate::config::Policy;
use crate::segment::{Age, Kind, Segment};

/// How many of the newest calls get an event of their own.
const MOST_OWN_EVENTS: usize = 16;
/// No agent makes more calls at once, so a request with more is bulk work, in which all are packed.
const MOST_CALLS_IN_A_TURN: usize = 256;
/// How many tools get events in their own name for their other calls. The rest share events.
const MOST_NAMED_TOOLS: usize = 16;
/// Shorter text is repeated in each call's own event, since an event without its `ok` would mislead.
const WORTH_SHARING: usize = 256;

const PROMPT_CONTEXT_URLS: usize = 20;
const PROMPT_CONTEXT_CHARACTERS: usize = 2000;
/// The grounding detector takes 100,000 characters of context and 20,000 of a reply.
const GROUNDING: Load = Load { bytes: 100_000, urls: 40 };
const GROUNDED_REPLY_BYTES: usize = 20_000;

#[derive(Debug, Default)]
pub struct Plan<'a> {
    pub scans: Vec<Scan<'a>>,
    /// Segments that are not sent, each with the equal one that is.
    pub twins: Vec<(usize, usize)>,
}

/// How calls and results are spread over events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// The newest calls have an event each, and the others are packed by tool.
    ByTool,
    /// All of them share as few events as will hold them.
    Tight,
}

/// Plans the scans that cover these segments, whose indexes are in order.
pub async fn plan<'a>(
    policy: &'a Policy,
    members: &[Member<'a>],
    context: Context<'a>,
    packing: Packing,
) -> Plan<'a> {
    let mut planner =
        Planner { policy, plan: Plan::default(), sent: HashMap::new(), pacer: Pacer::default() };
    let (mut calls, mut definitions, mut prompts, mut replies) = (vec![], vec![], vec![], vec![]);
    for &member in members {
        match member.1.kind {
            Kind::ToolCall | Kind::ToolResult => calls.push(member),
            Kind::ToolDefinition => definitions.push(member),
            Kind::System | Kind::User | Kind::Assistant | Kind::Other => prompts.push(member),
            Kind::Response => replies.push(member),
        }
    }
    planner.call_events(calls, packing).await;
    planner.events(EventKind::List, &definitions).await;
    planner.replies(replies, context).await;
    planner.prompts(prompts).await;
    planner.plan
}

/// Segments are twins if this is equal. One tool's verdict must not stand for another's, nor for a message.
#[derive(PartialEq, Eq, Hash)]
pub enum Identity<'a> {
    Prompt(&'a str),
    Reply(&'a str),
    Call {
        tool: &'a str,
        text: &'a str,
    },
    Result {
        tool: &'a str,
        text: &'a str,
    },
    /// A definition is judged whole, so all of its parts count as one.
    Definition {
        group: Option<usize>,
    },
}

impl<'a> Identity<'a> {
    pub fn of(segment: &'a Segment) -> Self {
        let (tool, text) = (tool_name(segment), segment.text.as_str());
        match segment.kind {
            Kind::System | Kind::User | Kind::Assistant | Kind::Other => Self::Prompt(text),
            Kind::Response => Self::Reply(text),
            Kind::ToolCall => Self::Call { tool, text },
            Kind::ToolResult => Self::Result { tool, text },
            Kind::ToolDefinition => Self::Definition { group: tool_group(segment) },
        }
    }
}

struct Planner<'a> {
    policy: &'a Policy,
    plan: Plan<'a>,
    /// The segment that is sent for each identity.
    sent: HashMap<Identity<'a>, Member<'a>>,
    pacer: Pacer,
}

impl<'a> Planner<'a> {
    async fn call_events(&mut self, members: Vec<Member<'a>>, packing: Packing) {
        let (mut own_events_left, most_named_tools) = match packing {
            Packing::ByTool => (MOST_OWN_EVENTS, MOST_NAMED_TOOLS),
            Packing::Tight => (0, 0),
        };
        let mut calls: BTreeMap<Option<usize>, Vec<Member>> = BTreeMap::new();
        for member in members {
            calls.entry(tool_group(member.1)).or_default().push(member);
            self.pacer.step(0).await;
        }
        let is_new = |call: &Vec<Member>| call.iter().any(|(_, segment)| segment.age != Age::History);
        let (new, old): (Vec<_>, Vec<_>) = calls.into_values().partition(is_new);

        if new.len() > MOST_CALLS_IN_A_TURN {
            own_events_left = 0;
        }

        let mut by_tool: BTreeMap<&str, Vec<Member>> = BTreeMap::new();
        let mut mixed = Vec::new();
        // The newest calls come first, so that it is their tools which get events in their own name.
        for call in new.into_iter().chain(old) {
            let name = tool_name(call[0].1);
            if own_events_left > 0 && is_new(&call) {
                own_events_left -= 1;
                let call = self.without_twins(call, WORTH_SHARING).await;
                self.events(EventKind::Call, &call).await;
            } else if by_tool.contains_key(name) || by_tool.len() < most_named_tools {
                by_tool.entry(name).or_default().extend(call);
            } else {
                mixed.extend(call);
            }
        }
        for packed in by_tool.into_values().chain([mixed]) {
            let packed = self.without_twins(packed, 0).await;
            self.events(EventKind::Call, &packed).await;
        }
    }

    async fn events(&mut self, kind: EventKind, members: &[Member<'a>]) {
        let mut packer = Packer::new(kind);
        for together in members.chunk_by(|one, next| tool_group(one.1) == tool_group(next.1)) {
            if self.plan.scans.len() + packer.count() > MOST_SCANS {
                break;
            }
            packer.add(together, &mut self.pacer).await;
        }
        let profile = profile_for(self.policy, Kind::ToolCall);
        self.plan.scans.extend(packer.finish().into_iter().map(|content| Scan { profile, content }));
    }

    async fn prompts(&mut self, members: Vec<Member<'a>>) {
        let profile = profile_for(self.policy, Kind::User);
        for text in self.joined_pieces(members, Load::MOST).await {
            self.plan.scans.push(Scan { profile, content: Content::Prompt(text) });
        }
    }

    async fn replies(&mut self, members: Vec<Member<'a>>, context: Context<'a>) {
        if members.is_empty() {
            return;
        }
        let mut context = Context {
            prompt: context.prompt.and_then(end_of_prompt),
            grounding: context.grounding.and_then(start_of_grounding),
        };
        let mut most = Load::MOST;
        if context.prompt.is_some() {
            most.urls -= PROMPT_CONTEXT_URLS;
        }
        if context.grounding.is_some() {
            most = Load { bytes: GROUNDED_REPLY_BYTES, urls: most.urls - GROUNDING.urls };
        }
        let profile = profile_for(self.policy, Kind::Response);
        for text in self.joined_pieces(members, most).await {
            self.plan.scans.push(Scan { profile, content: Content::Response { text, context } });
            // Only the grounding detector needs the prompt beside every piece.
            if context.grounding.is_none() {
                context.prompt = None;
            }
        }
    }

    /// Joins the segments by newlines, and splits that text into pieces of at most this load.
    async fn joined_pieces(&mut self, members: Vec<Member<'a>>, most: Load) -> Vec<Piece<'a>> {
        // A lone segment has no twin, so it need not be hashed.
        let members = if members.len() > 1 { self.without_twins(members, 0).await } else { members };
        // Unlabelled assistant text reads as an injection to AIRS, and so does a `system:` label.
        let is_dialogue = members.iter().any(|(_, segment)| segment.kind == Kind::Assistant);
        let mut scan_text = ScanText::default();
        for (index, segment) in members {
            let speaker = match segment.kind {
                Kind::User if is_dialogue => "user: ",
                Kind::Assistant => "assistant: ",
                _ => "",
            };
            scan_text.line(speaker, index, &segment.text, 0..segment.text.len());
            self.pacer.step(segment.text.len()).await;
        }
        let scan_text = Arc::new(scan_text);
        let mut pieces = Vec::new();
        for span in split::spans(scan_text.text(), most).take(MOST_SCANS + 1) {
            self.pacer.step(span.len()).await;
            pieces.push(Piece::new(&scan_text, span));
        }
        pieces
    }

    /// Leaves out the twins of segments that are sent already, unless another call has them and they are shorter
    /// than `repeat_below`.
    async fn without_twins(&mut self, members: Vec<Member<'a>>, repeat_below: usize) -> Vec<Member<'a>> {
        let mut kept = Vec::with_capacity(members.len());
        for member @ (index, segment) in members {
            let sent = self.sent.entry(Identity::of(segment)).or_insert(member);
            let is_repeated = segment.text.len() < repeat_below && tool_group(sent.1) != tool_group(segment);
            if sent.0 == index || is_repeated {
                *sent = member;
                kept.push(member);
            } else {
                self.plan.twins.push((index, sent.0));
            }
            self.pacer.step(segment.text.len()).await;
        }
        kept
    }
}

fn end_of_prompt(prompt: &str) -> Option<&str> {
    let start = prompt.char_indices().nth_back(PROMPT_CONTEXT_CHARACTERS - 1).map_or(0, |(at, _)| at);
    let mut end = &prompt[start..];
    while Load::of(end).urls > PROMPT_CONTEXT_URLS {
        end = &end[end.ceil_char_boundary(end.len() / 2)..];
    }
    if end.trim().is_empty() { None } else { Some(end) }
}

fn start_of_grounding(grounding: &str) -> Option<&str> {
    let start = &grounding[split::spans(grounding, GROUNDING).next()?];
    if start.trim().is_empty() { None } else { Some(start) }
}

#[cfg(test)]
mod tests;
