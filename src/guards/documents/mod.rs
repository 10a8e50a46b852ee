//! Judges documents together with the text around them, each once.

mod verdicts;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout};

use super::contract::{DocumentOutcome, Evidence, GuardInput, GuardResult};
use crate::budget::Lease;
use crate::config::Policy;
use crate::documents::{Contents, MOST_CHILDREN, MOST_TEXT_BYTES, extract};
use crate::outcome::Outcome;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Age, Kind, Segment, Tool};
pub(super) use verdicts::DocumentVerdicts;
use verdicts::{Finding, Key, Verdict};

/// For all the documents of one body. Envoy's message timeout must allow for it.
const TIME_TO_READ: Duration = Duration::from_secs(9);
/// How much of that time may go on waiting for another exchange that is judging the same document.
const TIME_TO_WAIT: Duration = Duration::from_secs(4);
/// Text is in memory as a segment, as the copy that an earlier guard has edited, and as scans.
const COPIES_IN_MEMORY: usize = 3;
/// AIRS takes 100,000 characters of context.
const MOST_CONTEXT_BYTES: usize = 400_000;

/// A PDF or an Office file in a body.
#[derive(Clone, Debug)]
pub struct Document {
    pub bytes: Bytes,
    pub kind: Kind,
    pub age: Age,
    pub tool: Option<Tool>,
}

/// The documents of one input, on their way to an outcome each.
pub(super) struct DocumentRun<'a> {
    cache: &'a DocumentVerdicts,
    policy: &'a Policy,
    input: &'a GuardInput,
    documents: &'a [Document],
    /// One for each document. A file that comes twice has the same key twice.
    keys: Vec<Key>,
    verdicts: HashMap<Key, Verdict>,
    /// In the order in which their text was appended to the input's segments.
    appended: Vec<Appended>,
    /// With `grounding`: the start of each text of the newest turn.
    context: Vec<(Key, String)>,
}

#[derive(Clone, Copy)]
struct Appended {
    document: usize,
    unread_pages: u32,
}

impl<'a> DocumentRun<'a> {
    pub fn new(
        cache: &'a DocumentVerdicts,
        policy: &'a Policy,
        input: &'a GuardInput,
        documents: &'a [Document],
    ) -> Self {
        // An exchange that began before a reload still has its old policy, under the same name.
        let settings = format!("{policy:?}");
        let key = |document: &Document| {
            let tool = document.tool.as_ref().map_or("", |tool| &tool.name);
            let circumstances = [&settings, input.phase.as_str(), document.kind.as_str(), tool];
            cache.key(&circumstances, &document.bytes)
        };
        let keys = documents.iter().map(key).collect();
        Self {
            cache,
            policy,
            input,
            documents,
            keys,
            verdicts: HashMap::new(),
            appended: Vec::new(),
            context: Vec::new(),
        }
    }

    /// `judge` runs the guards, once, on the input with the text of the unknown documents appended.
    pub async fn run<Judging: Future<Output = GuardResult>>(
        mut self,
        mut lease: Lease,
        judge: impl FnOnce(GuardInput) -> Judging,
    ) -> (GuardResult, Vec<DocumentOutcome>) {
        let deadline = Instant::now() + TIME_TO_READ;
        let _claim = timeout(TIME_TO_WAIT, self.cache.claim(&self.keys)).await;
        self.verdicts = self.keys.iter().filter_map(|key| Some((*key, self.cache.get(key)?))).collect();
        let cache_hits = self.verdicts.len() as u32;
        if let Some((suspect, finding)) = self.refusing_finding() {
            let evidence = Evidence { cache_hits, suspects: vec![suspect], ..finding.evidence.clone() };
            return (GuardResult { ruling: Err(finding.refusal.clone()), evidence }, Vec::new());
        }
        let mut result = match self.with_unknown_text(deadline, &mut lease).await {
            Ok(input) => judge(input).await,
            Err(refusal) => GuardResult { ruling: Err(refusal), evidence: Evidence::default() },
        };
        self.learn_from(&result);
        result.evidence.cache_hits += cache_hits;
        self.conclude(result)
    }

    async fn with_unknown_text(
        &mut self,
        deadline: Instant,
        lease: &mut Lease,
    ) -> Result<GuardInput, Refusal> {
        let mut seen = HashSet::new();
        let mut wanted = Vec::new();
        for (index, key) in self.keys.iter().enumerate() {
            // The cache keeps no text, so a known document is read again if the reply's scans need it.
            if (!self.verdicts.contains_key(key) || self.is_context(index)) && seen.insert(key) {
                wanted.push(index);
            }
        }
        let mut segments = self.input.segments.clone();
        let mut text_bytes = 0;
        // A body with many documents takes turns with the others, instead of filling the queue.
        for turn in wanted.chunks(MOST_CHILDREN) {
            let reading = turn.iter().map(|&index| extract(&self.documents[index].bytes, deadline));
            for (&index, contents) in turn.iter().zip(try_join_all(reading).await?) {
                text_bytes += contents.text.len();
                if text_bytes > MOST_TEXT_BYTES {
                    let reason =
                        format!("the documents have more than {} MiB of text", MOST_TEXT_BYTES >> 20);
                    return Err(Refusal::because(Code::TooLarge, reason));
                }
                lease.grow(contents.text.len() * COPIES_IN_MEMORY)?;
                segments.extend(self.take_contents(index, contents));
            }
        }
        Ok(self.input_with(segments))
    }

    /// Returns the segment to judge, if the document needs one.
    fn take_contents(
        &mut self,
        document: usize,
        Contents { text, unread_pages }: Contents,
    ) -> Option<Segment> {
        let key = self.keys[document];
        if self.is_context(document) {
            self.context.push((key, text[..text.floor_char_boundary(MOST_CONTEXT_BYTES)].to_owned()));
        }
        if self.verdicts.contains_key(&key) {
            return None;
        }
        if text.is_empty() {
            let is_blank = unread_pages == 0;
            self.remember(
                key,
                if is_blank { Verdict::Clean { unread_pages } } else { Verdict::Unreadable { unread_pages } },
            );
            return None;
        }
        self.appended.push(Appended { document, unread_pages });
        Some(self.documents[document].segment(text))
    }

    /// Whether the reply is to be checked against this document.
    fn is_context(&self, document: usize) -> bool {
        self.policy.grounding
            && self.input.phase == Phase::Prompt
            && self.documents[document].age == Age::Newest
    }

    fn learn_from(&mut self, result: &GuardResult) {
        let blocked = |refusal| {
            let evidence = Evidence {
                scans: 0,
                billed_characters: 0,
                remembered_blocks: Vec::new(),
                ..result.evidence.clone()
            };
            Verdict::Blocked(Arc::new(Finding { refusal, evidence }))
        };
        let code = self.input.phase.blocked();
        let in_a_document = || Refusal::because(code, "the finding is in a document");
        let segments = self.input.segments.len()..;
        for (segment, Appended { document, unread_pages }) in segments.zip(self.appended.clone()) {
            let key = self.keys[document];
            let outcomes = match &result.ruling {
                Ok(outcomes) => outcomes,
                Err(refusal) => {
                    if refusal.code == code && result.evidence.suspects == [segment] {
                        self.remember(key, blocked(in_a_document()));
                    }
                    continue;
                }
            };
            match outcomes.of(segment) {
                Outcome::Block => self.remember(key, blocked(in_a_document())),
                Outcome::Edit(edits) if !edits.ranges().is_empty() => {
                    let reason = "a document needs a mask, which can't be applied to it";
                    self.remember(key, blocked(Refusal::because(code, reason)));
                }
                // What passes only because the scanner failed must be judged when it comes again.
                _ if outcomes.failed_open() => {
                    self.verdicts.insert(key, Verdict::Clean { unread_pages });
                }
                Outcome::Pass | Outcome::Edit(_) => self.remember(key, Verdict::Clean { unread_pages }),
            }
        }
    }

    fn remember(&mut self, key: Key, verdict: Verdict) {
        self.cache.store(key, verdict.clone());
        self.verdicts.insert(key, verdict);
    }

    /// Takes the appended segments out of the result again.
    fn conclude(self, mut result: GuardResult) -> (GuardResult, Vec<DocumentOutcome>) {
        let (own_segments, evidence) = (self.input.segments.len(), &mut result.evidence);
        evidence.remembered_blocks.retain(|&segment| segment < own_segments);
        for suspect in evidence.suspects.iter_mut().filter(|suspect| **suspect >= own_segments) {
            if let Some(appended) = self.appended.get(*suspect - own_segments) {
                *suspect = own_segments + appended.document;
            }
        }
        if let Some((suspect, finding)) = self.refusing_finding() {
            evidence.suspects = vec![suspect];
            result.ruling = Err(finding.refusal.clone());
            return (result, Vec::new());
        }
        let Ok(outcomes) = &mut result.ruling else { return (result, Vec::new()) };
        outcomes.by_segment.truncate(own_segments);
        outcomes.document_text = self.clean_context();

        let mut of_documents = Vec::new();
        for key in &self.keys {
            let (outcome, unread_pages) = match self.verdicts.get(key) {
                Some(&Verdict::Clean { unread_pages }) => {
                    (DocumentOutcome::Pass { unread_pages }, unread_pages)
                }
                Some(&Verdict::Unreadable { unread_pages }) => (DocumentOutcome::Unreadable, unread_pages),
                Some(Verdict::Blocked(finding)) => {
                    evidence.detectors.extend(finding.evidence.detectors.iter().cloned());
                    (DocumentOutcome::Block, 0)
                }
                None => (DocumentOutcome::Block, 0),
            };
            of_documents.push(outcome);
            evidence.unread_pages = evidence.unread_pages.saturating_add(unread_pages);
        }
        (result, of_documents)
    }

    fn clean_context(&self) -> String {
        let mut context = String::new();
        for (key, text) in &self.context {
            if matches!(self.verdicts.get(key), Some(Verdict::Clean { .. })) {
                context.push_str(&text[..text.floor_char_boundary(MOST_CONTEXT_BYTES - context.len())]);
            }
        }
        context
    }

    /// The first blocked document that can't be taken out of its body: its number as a suspect, and the finding.
    fn refusing_finding(&self) -> Option<(usize, &Finding)> {
        for (index, (key, document)) in self.keys.iter().zip(self.documents).enumerate() {
            if let Some(Verdict::Blocked(finding)) = self.verdicts.get(key)
                && self.input_with(vec![document.segment(String::new())]).replaceable(self.policy) != [true]
            {
                return Some((self.input.segments.len() + index, finding));
            }
        }
        None
    }

    fn input_with(&self, segments: Vec<Segment>) -> GuardInput {
        let GuardInput { phase, prompt, caller, .. } = self.input;
        GuardInput { phase: *phase, segments, prompt: prompt.clone(), caller: Arc::clone(caller) }
    }
}

impl Document {
    /// It is not prose, so allow rules don't take it for the user's question.
    fn segment(&self, text: String) -> Segment {
        // A document is always whole, even in a stream.
        let age = if self.age == Age::Window { Age::Newest } else { self.age };
        Segment { prose: false, tool: self.tool.clone(), ..Segment::prose(self.kind, age, text) }
    }
}
