//! Judges documents together with the text around them, each once.

mod verdicts;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio::time::{Instant, timeout};

use super::contract::{DocumentOutcome, Evidence, GuardInput, GuardResult};
use crate::budget::Lease;
use crate::config::Policy;
use crate::documents::{Contents, MOST_CHILDREN, MOST_TEXT_BYTES, extract};
use crate::outcome::Outcome;
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Kind, Segment, Tool};
pub(super) use verdicts::DocumentVerdicts;
use verdicts::{Finding, Key, Verdict};

/// For all the documents of one body. Envoy's message timeout must allow for it.
const TIME_TO_READ: Duration = Duration::from_secs(9);
/// How much of that time may go on waiting for another exchange that is judging the same document.
const TIME_TO_WAIT: Duration = Duration::from_secs(4);
/// Text is in memory as a segment, as the copy that an earlier guard has edited, and as scans.
const COPIES_IN_MEMORY: usize = 3;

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
    /// The documents whose text was appended to the input's segments, in that order, with their unread pages.
    appended: Vec<(Key, u32)>,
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
        Self { cache, policy, input, documents, keys, verdicts: HashMap::new(), appended: Vec::new() }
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
        if let Some(finding) = self.refusing_finding() {
            let evidence = Evidence { cache_hits, ..finding.evidence.clone() };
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
        let mut seen: HashSet<Key> = self.verdicts.keys().copied().collect();
        let unknown: Vec<usize> =
            (0..self.keys.len()).filter(|&index| seen.insert(self.keys[index])).collect();
        let mut segments = self.input.segments.clone();
        let mut text_bytes = 0;
        // A body with many documents takes turns with the others, instead of filling the queue.
        for turn in unknown.chunks(MOST_CHILDREN) {
            let mut reading = FuturesOrdered::new();
            for &index in turn {
                reading.push_back(extract(&self.documents[index].bytes, deadline));
            }
            for &index in turn {
                let Some(contents) = reading.next().await else { break };
                let Contents { text, unread_pages } = contents?;
                text_bytes += text.len();
                if text_bytes > MOST_TEXT_BYTES {
                    let reason =
                        format!("the documents have more than {} MiB of text", MOST_TEXT_BYTES >> 20);
                    return Err(Refusal::because(Code::TooLarge, reason));
                }
                lease.grow(text.len() * COPIES_IN_MEMORY)?;
                if text.is_empty() {
                    let verdict =
                        if unread_pages > 0 { Verdict::Unreadable } else { Verdict::Clean { unread_pages } };
                    self.remember(self.keys[index], verdict);
                } else {
                    segments.push(self.documents[index].segment(text));
                    self.appended.push((self.keys[index], unread_pages));
                }
            }
        }
        Ok(self.input_with(segments))
    }

    fn learn_from(&mut self, result: &GuardResult) {
        let blocked = |refusal| {
            let evidence = Evidence {
                scans: 0,
                billed_characters: 0,
                cache_hits: 0,
                suspects: Vec::new(),
                ..result.evidence.clone()
            };
            Verdict::Blocked(Arc::new(Finding { refusal, evidence }))
        };
        let code = self.input.phase.blocked();
        for (index, (key, unread_pages)) in
            (self.input.segments.len()..).zip(std::mem::take(&mut self.appended))
        {
            let outcomes = match &result.ruling {
                Ok(outcomes) => outcomes,
                Err(refusal) => {
                    if refusal.code == code && result.evidence.suspects == [index] {
                        self.remember(key, blocked(refusal.clone()));
                    }
                    continue;
                }
            };
            match outcomes.of(index) {
                Outcome::Block => self.remember(key, blocked(code.into())),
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
        let own_segments = self.input.segments.len();
        result.evidence.suspects.retain(|&index| index < own_segments);
        let Ok(outcomes) = &mut result.ruling else { return (result, Vec::new()) };
        outcomes.by_segment.truncate(own_segments);
        if let Some(finding) = self.refusing_finding() {
            result.ruling = Err(finding.refusal.clone());
            return (result, Vec::new());
        }
        let mut outcomes = Vec::new();
        for key in &self.keys {
            outcomes.push(match self.verdicts.get(key) {
                Some(&Verdict::Clean { unread_pages }) => DocumentOutcome::Pass { unread_pages },
                Some(Verdict::Unreadable) => DocumentOutcome::Unreadable,
                Some(Verdict::Blocked(finding)) => {
                    result.evidence.detectors.extend(finding.evidence.detectors.iter().cloned());
                    DocumentOutcome::Block
                }
                None => DocumentOutcome::Block,
            });
        }
        (result, outcomes)
    }

    /// The finding in the first blocked document that can't be taken out of its body.
    fn refusing_finding(&self) -> Option<&Finding> {
        for (key, document) in self.keys.iter().zip(self.documents) {
            if let Some(Verdict::Blocked(finding)) = self.verdicts.get(key)
                && self.input_with(vec![document.segment(String::new())]).replaceable(self.policy) != [true]
            {
                return Some(finding);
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
