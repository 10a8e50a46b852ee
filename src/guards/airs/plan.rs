//! Turns segments into as few scans as AIRS's rules allow.
//!
//! AIRS judges one `contents` element a call, and finds injection only in `prompt` and `tool_event`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::pacer::Pacer;
use super::profile_for;
use super::scan_text::{Piece, ScanText};
use super::split::{self, Load, MOST_BYTES, MOST_URLS};
use super::tool_json::{self, Member};
use crate::config::Policy;
use crate::guards::GuardInput;
use crate::segment::{Age, Kind, Segment};

/// Planning stops past this many scans, and the input is refused.
pub const MOST_SCANS: usize = 1000;
/// Tool traffic past these counts is packed into prompts, so that a flood of it costs few scans.
const MOST_CALL_EVENTS: usize = 16;
const MOST_LIST_EVENTS: usize = 4;
/// Shorter text is repeated in each event that has it, since an event without its `ok` would mislead.
const WORTH_SHARING: usize = 256;
const CONTEXT_CHARACTERS: usize = 2000;
const CONTEXT_URLS: usize = 20;

#[derive(Debug, Default)]
pub struct Plan<'a> {
    pub scans: Vec<Scan<'a>>,
    /// Segments that are not sent, each with the one of the same text that is.
    pub twins: Vec<(usize, usize)>,
}

#[derive(Debug)]
pub struct Scan<'a> {
    pub profile: &'a str,
    pub content: Content<'a>,
}

#[derive(Debug)]
pub enum Content<'a> {
    Prompt(Piece<'a>),
    Response { text: Piece<'a>, prompt: Option<&'a str> },
    ToolCall { name: &'a str, input: Option<Piece<'a>>, output: Option<Piece<'a>> },
    ToolList(Piece<'a>),
}

/// Plans the scans that cover the `wanted` segments, whose indexes are in order.
pub async fn plan<'a>(policy: &'a Policy, input: &'a GuardInput, wanted: &[usize]) -> Plan<'a> {
    let mut planner = Planner {
        policy,
        segments: &input.segments,
        plan: Plan::default(),
        seen: HashMap::new(),
        left_over: Vec::new(),
        pacer: Pacer::default(),
    };
    let (calls, definitions, mut loose) = planner.sort(wanted).await;
    planner.call_events(calls, &mut loose).await;
    planner.list_events(definitions, &mut loose).await;
    planner.join(loose, input.prompt.as_deref()).await;
    planner.plan
}

/// The text of one side of a tool event once more, as a prompt, for which AIRS does return a masked copy.
pub fn as_prompts<'a>(profile: &'a str, side: &Piece, segments: &'a [Segment]) -> Vec<Scan<'a>> {
    let mut indexes: Vec<_> = side.segments().collect();
    indexes.dedup();
    let scan_text = Arc::new(lines(indexes.into_iter().map(|index| (index, &segments[index]))));
    let scan = |span| Scan { profile, content: Content::Prompt(Piece::new(&scan_text, span)) };
    split::spans(scan_text.text(), MOST_URLS).map(scan).collect()
}

impl<'a> Scan<'a> {
    pub fn pieces(&self) -> impl Iterator<Item = &Piece<'a>> {
        let pieces = match &self.content {
            Content::Prompt(text) | Content::ToolList(text) | Content::Response { text, .. } => {
                [Some(text), None]
            }
            Content::ToolCall { input, output, .. } => [input.as_ref(), output.as_ref()],
        };
        pieces.into_iter().flatten()
    }

    /// All the text that is sent, and so billed.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let context = if let Content::Response { prompt, .. } = self.content { prompt } else { None };
        self.pieces().map(Piece::text).chain(context)
    }
}

/// The members of each tool, by its group.
type Groups<'a> = BTreeMap<usize, Vec<Member<'a>>>;

/// Where text goes. The same text is sent once to each.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Destination<'a> {
    profile: &'a str,
    as_response: bool,
}

struct Planner<'a> {
    policy: &'a Policy,
    segments: &'a [Segment],
    plan: Plan<'a>,
    /// The segment that is sent for a text, by its destination and by whether it is tool traffic.
    seen: HashMap<(Destination<'a>, bool, &'a str), usize>,
    /// What was admitted to an event that then proved too large.
    left_over: Vec<Member<'a>>,
    pacer: Pacer,
}

impl<'a> Planner<'a> {
    /// Separates calls and definitions that get events from the text that is joined.
    async fn sort(&mut self, wanted: &[usize]) -> (Groups<'a>, Groups<'a>, Vec<Member<'a>>) {
        let (mut calls, mut definitions, mut loose) = (Groups::new(), Groups::new(), Vec::new());
        for segment in wanted.iter().map(|&index| &self.segments[index]) {
            let groups = match segment.kind {
                Kind::ToolDefinition => &mut definitions,
                Kind::ToolCall | Kind::ToolResult if segment.age != Age::History => &mut calls,
                _ => continue,
            };
            groups.extend(group(segment).map(|group| (group, Vec::new())));
        }
        let mut wanted = wanted.iter().peekable();
        for (index, segment) in self.segments.iter().enumerate() {
            let is_wanted = wanted.next_if_eq(&&index).is_some();
            // A tool's name and arguments give its other parts their meaning, so they go along even if known.
            let groups = match segment.kind {
                Kind::ToolDefinition => Some(&mut definitions),
                Kind::ToolCall if is_wanted || segment.text.len() < MOST_BYTES / 4 => Some(&mut calls),
                Kind::ToolResult if is_wanted && segment.age != Age::History => Some(&mut calls),
                _ => None,
            };
            match groups.zip(group(segment)).and_then(|(groups, group)| groups.get_mut(&group)) {
                Some(members) => members.push((index, segment)),
                None if is_wanted => loose.push((index, segment)),
                None => {}
            }
            self.pacer.step(0).await;
        }
        (calls, definitions, loose)
    }

    async fn call_events(&mut self, calls: Groups<'a>, loose: &mut Vec<Member<'a>>) {
        for (position, mut members) in calls.into_values().enumerate() {
            if position >= MOST_CALL_EVENTS || size(&members) > MOST_BYTES {
                loose.append(&mut members);
                continue;
            }
            let name = name(&members);
            members.retain(|&member| self.admit(member, true));
            let (call, result): (Vec<_>, Vec<_>) =
                members.iter().partition(|(_, segment)| segment.kind == Kind::ToolCall);
            let sides = [tool_json::arguments(&call), lines(result)];
            if !(Load::of(sides[0].text()) + Load::of(sides[1].text())).fits() {
                self.left_over.append(&mut members);
            } else if !members.is_empty() {
                let [input, output] = sides.map(|side| (!side.is_empty()).then(|| Piece::whole(side)));
                self.push_event(Content::ToolCall { name, input, output });
            }
            self.pacer.step(size(&members)).await;
        }
    }

    async fn list_events(&mut self, definitions: Groups<'a>, loose: &mut Vec<Member<'a>>) {
        let punctuation = Load::of("[]");
        let mut lists: Vec<(ScanText, Load)> = Vec::new();
        for mut members in definitions.into_values() {
            self.pacer.step(size(&members)).await;
            if size(&members) > MOST_BYTES {
                loose.append(&mut members);
                continue;
            }
            let name = name(&members);
            members.retain(|&member| self.admit(member, true));
            let tool = tool_json::definition(name, &members);
            let load = Load::of(tool.text()) + punctuation;
            let has_room = lists.last().is_some_and(|(_, used)| (*used + load).fits());
            if !has_room && load.fits() && lists.len() < MOST_LIST_EVENTS {
                lists.push(Default::default());
            }
            match lists.last_mut().filter(|(_, used)| (*used + load).fits()) {
                Some((list, used)) => {
                    list.glue(if list.is_empty() { "[" } else { "," });
                    list.append(tool);
                    *used = *used + load;
                }
                None => self.left_over.append(&mut members),
            }
        }
        for (mut list, _) in lists {
            list.glue("]");
            self.push_event(Content::ToolList(Piece::whole(list)));
        }
    }

    /// Joins all other text into one scan text for each destination.
    async fn join(&mut self, loose: Vec<Member<'a>>, prompt: Option<&'a str>) {
        let mut members = std::mem::take(&mut self.left_over);
        let alone = loose.len() == 1 && self.seen.is_empty();
        for member in loose {
            if alone || self.admit(member, false) {
                members.push(member);
            }
            self.pacer.step(member.1.text.len()).await;
        }
        members.sort_unstable_by_key(|&(index, _)| index);
        while let Some(&(_, first)) = members.first() {
            let destination = self.destination(first);
            let bound_there = |(_, segment): &mut Member| self.destination(segment) == destination;
            let together: Vec<_> = members.extract_if(.., bound_there).collect();
            // Unlabelled assistant text reads as an injection to AIRS, and so does a `system:` label.
            let labelled = together.iter().any(|(_, segment)| segment.kind == Kind::Assistant);
            let mut scan_text = ScanText::default();
            for (index, segment) in together {
                let label = match segment.kind {
                    Kind::User if labelled => "user: ",
                    Kind::Assistant => "assistant: ",
                    _ => "",
                };
                scan_text.line(label, index, &segment.text);
                self.pacer.step(segment.text.len()).await;
            }
            self.push_pieces(destination, scan_text, prompt).await;
        }
    }

    async fn push_pieces(
        &mut self,
        destination: Destination<'a>,
        scan_text: ScanText<'a>,
        prompt: Option<&'a str>,
    ) {
        let Destination { profile, as_response } = destination;
        let mut prompt = prompt.filter(|_| as_response).and_then(context);
        let most_urls = MOST_URLS - prompt.map_or(0, |_| CONTEXT_URLS);
        let scan_text = Arc::new(scan_text);
        for span in split::spans(scan_text.text(), most_urls) {
            if self.plan.scans.len() > MOST_SCANS {
                return;
            }
            self.pacer.step(span.len()).await;
            let text = Piece::new(&scan_text, span);
            let content = if as_response {
                Content::Response { text, prompt: prompt.take() }
            } else {
                Content::Prompt(text)
            };
            self.plan.scans.push(Scan { profile, content });
        }
    }

    fn push_event(&mut self, content: Content<'a>) {
        self.plan.scans.push(Scan { profile: profile_for(self.policy, Kind::ToolCall), content });
    }

    /// Whether a segment has to be sent. If not, it is noted as the twin of one that is.
    fn admit(&mut self, (index, segment): Member<'a>, to_event: bool) -> bool {
        let destination = self.destination(segment);
        // Or a client could have its message judged as a tool's description alone.
        let is_tool = matches!(segment.kind, Kind::ToolDefinition | Kind::ToolCall | Kind::ToolResult);
        let first = self.seen.entry((destination, is_tool, &segment.text)).or_insert(index);
        let earlier = &self.segments[*first];
        let same_place = earlier.kind == segment.kind && group(earlier) == group(segment);
        if *first == index || (to_event && !same_place && segment.text.len() < WORTH_SHARING) {
            *first = index;
            return true;
        }
        self.plan.twins.push((index, *first));
        false
    }

    fn destination(&self, segment: &Segment) -> Destination<'a> {
        Destination {
            profile: profile_for(self.policy, segment.kind),
            as_response: segment.kind == Kind::Response,
        }
    }
}

fn group(segment: &Segment) -> Option<usize> {
    segment.tool.as_ref().map(|tool| tool.group)
}

fn name<'a>(members: &[Member<'a>]) -> &'a str {
    let mut names = members.iter().filter_map(|(_, segment)| Some(segment.tool.as_ref()?.name.as_str()));
    names.find(|name| !name.is_empty()).unwrap_or_default()
}

fn size(members: &[Member]) -> usize {
    members.iter().map(|(_, segment)| segment.text.len()).sum()
}

fn lines<'a>(members: impl IntoIterator<Item = Member<'a>>) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    for (index, segment) in members {
        scan_text.line("", index, &segment.text);
    }
    scan_text
}

/// The end of the prompt, which has been judged already and only gives the reply its context.
fn context(prompt: &str) -> Option<&str> {
    let mut end = prompt;
    if end.len() > CONTEXT_CHARACTERS {
        end = &end[end.char_indices().nth_back(CONTEXT_CHARACTERS - 1).map_or(0, |(at, _)| at)..];
    }
    while Load::of(end).urls > CONTEXT_URLS {
        end = &end[end.ceil_char_boundary(end.len() / 2)..];
    }
    (!end.trim().is_empty()).then_some(end)
}

#[cfg(test)]
mod tests;
