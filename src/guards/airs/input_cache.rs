//! What the cache knows of one input's segments, and what it may learn from them.

use std::borrow::Cow;
use std::collections::HashMap;

use super::cache::Cache;
use super::cache_entry::Entry;
use super::cache_key::{Key, Subject};
use super::pacer::Pacer;
use super::scan::{tool_group, tool_name};
use crate::config::{OnBlockedContext, Policy};
use crate::guards::contract::GuardInput;
use crate::json::{self, Leniency};
use crate::outcome::Edits;
use crate::refusal::Phase;
use crate::segment::{self, Age, Kind, Segment};
use crate::telemetry::metrics;

/// How many entries, and how much of their text, are hashed and sent to Redis in one go.
const MOST_STORED: usize = 512;
const MOST_STORED_BYTES: usize = 1 << 20;
/// More whitespace than this could be the very thing that AIRS blocked a prompt for.
const MOST_TRIMMED: usize = 8;

pub struct InputCache<'a> {
    pub cache: &'a Cache,
    policy: &'a Policy,
    input: &'a GuardInput,
    /// The digest of each tool definition, by its group. A part's verdict holds only within the same whole.
    definitions: HashMap<Option<usize>, Key>,
}

#[derive(Default)]
pub struct Lookup {
    pub known: Vec<(usize, Entry)>,
    /// The other segments, in order.
    pub unknown: Vec<usize>,
    /// Those of them for which another input's scan would do, with their keys.
    pub shareable: Vec<(usize, Key)>,
}

impl<'a> InputCache<'a> {
    pub async fn new(cache: &'a Cache, policy: &'a Policy, input: &'a GuardInput) -> Self {
        let mut texts: HashMap<_, Vec<&str>> = HashMap::new();
        for segment in input.segments.iter().filter(|segment| segment.kind == Kind::ToolDefinition) {
            texts.entry(tool_group(segment)).or_default().push(&segment.text);
        }
        let (mut definitions, mut pacer) = (HashMap::new(), Pacer::default());
        for (group, texts) in texts {
            pacer.step(texts.iter().map(|text| text.len()).sum()).await;
            definitions.insert(group, cache.keys.digest(texts.into_iter().map(str::as_bytes)));
        }
        Self { cache, policy, input, definitions }
    }

    pub async fn look_up(&self) -> Lookup {
        let mut lookup = Lookup::default();
        let (mut missed, mut subjects, mut pacer) = (Vec::new(), Vec::new(), Pacer::default());
        for (index, segment) in self.input.segments.iter().enumerate() {
            if segment.text.is_empty() {
                continue;
            }
            if !self.may_reuse_allow(segment) && !self.may_reuse_block(segment) {
                lookup.unknown.push(index);
                continue;
            }
            let keyed = |subject| (self.cache.keys.local(self.policy, subject), subject);
            let (exact, trimmed) = (keyed(self.subject(segment)), self.trimmed(segment).map(keyed));
            let of_trimmed = || only_block(self.cache.get(&trimmed?.0));
            match self.cache.get(&exact.0).or_else(of_trimmed) {
                Some(entry) => self.sort_into(&mut lookup, index, exact.0, Some(entry)),
                None => {
                    missed.push((index, exact.0, trimmed.is_some()));
                    subjects.extend([exact].into_iter().chain(trimmed));
                }
            }
            pacer.step(segment.text.len()).await;
        }
        if !missed.is_empty() {
            let mut fetched = self.cache.fetch(self.policy, &subjects).await.into_iter();
            for (index, key, has_trimmed) in missed {
                let of_exact = fetched.next().flatten();
                let of_trimmed = if has_trimmed { only_block(fetched.next().flatten()) } else { None };
                self.sort_into(&mut lookup, index, key, of_exact.or(of_trimmed));
            }
            lookup.unknown.sort_unstable();
            lookup.shareable.sort_unstable();
        }
        metrics::cache_looked_up(lookup.known.len() as u64, lookup.shareable.len() as u64);
        lookup
    }

    /// Looks again, in this process alone, after another input has scanned these segments.
    pub fn look_up_again(&self, segments: impl Iterator<Item = (usize, Key)>) -> Lookup {
        let mut lookup = Lookup::default();
        for (index, key) in segments {
            self.sort_into(&mut lookup, index, key, self.cache.get(&key));
        }
        lookup
    }

    /// Stores these verdicts, except those on text that will not be looked up.
    pub async fn remember(&self, verdicts: Vec<(usize, Entry)>) {
        let (mut waiting, mut bytes) = (Vec::new(), 0);
        for (index, entry) in verdicts {
            let segment = &self.input.segments[index];
            waiting.extend(self.as_it_comes_back(segment, entry));
            bytes += segment.text.len();
            if waiting.len() >= MOST_STORED || bytes >= MOST_STORED_BYTES {
                self.store(&waiting);
                (waiting, bytes) = (Vec::new(), 0);
                tokio::task::yield_now().await;
            }
        }
        self.store(&waiting);
    }

    fn store(&self, verdicts: &[(Cow<Segment>, Entry)]) {
        let mut entries = Vec::new();
        for (segment, entry) in verdicts {
            entries.push((self.subject(segment), entry.clone()));
            if let Entry::Block(_) = entry {
                entries.extend(self.trimmed(segment).map(|trimmed| (trimmed, entry.clone())));
            }
        }
        self.cache.store(self.policy, entries);
    }

    /// The segment and its entry in the form in which they will be looked up.
    fn as_it_comes_back(&self, segment: &'a Segment, entry: Entry) -> Option<(Cow<'a, Segment>, Entry)> {
        match (entry, segment.age, self.input.phase) {
            (Entry::Block(_), ..) if !self.may_reuse_block(segment) => None,
            (Entry::Allow(_), ..) if self.input.caller.has_no_history => None,
            (Entry::Allow(_), Age::Window, _) => None,
            // The client sends a reply back as it got it: masked, and as the assistant's words.
            (Entry::Allow(edits), Age::Newest, Phase::Response) => {
                let kind = if segment.kind == Kind::Response { Kind::Assistant } else { segment.kind };
                let mut text = match edits.ranges() {
                    [] => segment.text.clone(),
                    mask => segment::overwrite(&segment.text, mask),
                };
                // A streamed answer is scanned as it was written. As history, JSON is read without its spacing.
                if kind == Kind::Assistant && segment.literals.is_none() {
                    text = json::view(text.into(), Leniency::Strict).text;
                }
                let delivered =
                    Segment { kind, text, tool: segment.tool.clone(), literals: None, ..*segment };
                Some((Cow::Owned(delivered), Entry::Allow(Edits::default())))
            }
            (entry, ..) => Some((Cow::Borrowed(segment), entry)),
        }
    }

    fn sort_into(&self, lookup: &mut Lookup, index: usize, key: Key, entry: Option<Entry>) {
        let segment = &self.input.segments[index];
        match entry {
            Some(entry @ Entry::Allow(_)) if self.may_reuse_allow(segment) => {
                lookup.known.push((index, entry))
            }
            Some(entry @ Entry::Block(_)) if self.may_reuse_block(segment) => {
                lookup.known.push((index, entry))
            }
            _ => {
                lookup.unknown.push(index);
                if self.may_reuse_allow(segment) {
                    lookup.shareable.push((index, key));
                }
            }
        }
    }

    fn may_reuse_allow(&self, segment: &Segment) -> bool {
        match segment.age {
            Age::History => true,
            Age::Newest => self.input.phase == Phase::Prompt && self.cache.settings.newest_turn,
            Age::Window => false,
        }
    }

    fn may_reuse_block(&self, segment: &Segment) -> bool {
        self.policy.on_blocked_context == OnBlockedContext::Replace
            && (self.input.phase == Phase::Prompt || segment.kind == Kind::ToolDefinition)
    }

    /// A client may send a refused prompt again with a newline added, so a block also holds for the trimmed text.
    fn trimmed<'s>(&'s self, segment: &'s Segment) -> Option<Subject<'s>> {
        if segment.kind != Kind::User || !self.may_reuse_block(segment) {
            return None;
        }
        let text = segment.text.trim();
        let is_slightly_shorter = (1..=MOST_TRIMMED).contains(&(segment.text.len() - text.len()));
        if is_slightly_shorter { Some(Subject { text, ..self.subject(segment) }) } else { None }
    }

    fn subject<'s>(&'s self, segment: &'s Segment) -> Subject<'s> {
        let tool = match segment.kind {
            Kind::ToolDefinition => {
                self.definitions.get(&tool_group(segment)).map_or(&[][..], |digest| digest)
            }
            Kind::ToolCall | Kind::ToolResult => tool_name(segment).as_bytes(),
            _ => &[],
        };
        Subject { kind: segment.kind, tool, text: &segment.text }
    }
}

fn only_block(entry: Option<Entry>) -> Option<Entry> {
    entry.filter(|entry| matches!(entry, Entry::Block(_)))
}
