//! What every guard is given, and what it answers.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use crate::config::{OnBlockedContext, Policy};
use crate::outcome::Outcome;
use crate::refusal::{Phase, Refusal};
use crate::segment::{Age, Kind, Segment};
use crate::telemetry::SemanticMatch;

/// One way of judging text.
pub trait Guard {
    /// Gives each segment an outcome, or refuses them all. Dropping the future cancels the work.
    fn check(&self, policy: &Policy, input: &GuardInput) -> impl Future<Output = GuardResult> + Send;
}

/// Text to judge in one wait.
#[derive(Debug)]
pub struct GuardInput {
    pub phase: Phase,
    pub segments: Vec<Segment>,
    /// The newest user text, already judged and masked, as context for a reply.
    pub prompt: Option<String>,
    pub caller: Arc<Caller>,
}

/// Who is asking. All but the policy's name may come from a client, in any length.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub policy_name: String,
    pub request_id: String,
    pub session_id: String,
    pub user: Option<String>,
    pub model: Option<String>,
    pub address: Option<String>,
    /// The host that was called, which stands as the server's name in tool events.
    pub host: String,
    /// For a reply under `grounding: true`: the turn's tool results and documents, as the model got them.
    pub grounding: Option<String>,
    /// Whether the text will not come back as history, as that of embeddings and batches does not.
    pub has_no_history: bool,
    /// Whether a refusal should say which segment is at fault, as that of a batch has to.
    pub locates_blocks: bool,
}

#[derive(Debug)]
pub struct GuardResult {
    pub ruling: Result<Outcomes, Refusal>,
    pub evidence: Evidence,
}

/// The outcome of each segment of an input. Only the guards can make one, so holding one proves that they ran.
#[derive(Debug)]
pub struct Outcomes {
    /// Segments past the end of this list pass.
    pub(super) by_segment: Vec<Outcome>,
    pub(super) failed_open: bool,
    /// For the documents that were judged with the input.
    pub(super) documents: Vec<DocumentOutcome>,
    /// With `grounding`: the start of the text of the newest turn's clean documents.
    pub(crate) document_text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DocumentOutcome {
    /// Its text is clean. The unread pages are media.
    Pass { unread_pages: u32 },
    /// Nothing in it could be read, so all of it is media.
    Unreadable,
    /// The document must not leave, but the rest of its body may leave without it.
    Block,
}

/// What the guards saw, for headers, errors and the audit log. It holds no scanned text.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// The scan that decided comes first.
    pub scan_ids: Vec<String>,
    pub category: Option<&'static str>,
    pub detectors: BTreeSet<String>,
    pub scans: u32,
    pub billed_characters: u64,
    pub cache_hits: u32,
    pub semantic: Option<SemanticMatch>,
    /// After a refusal: the segments among which the finding lies, as far as the guard knows. The documents that
    /// were judged with them are numbered on from the last segment.
    pub suspects: Vec<usize>,
    /// The pages of documents that are pictures or could not be read.
    pub unread_pages: u32,
    /// The segments that were blocked from memory, with no scan.
    pub remembered_blocks: Vec<usize>,
    /// The report of the scan that decided comes first.
    pub report_ids: Vec<String>,
    /// What the detectors found, in AIRS's words: toxic and injection categories, topics and tool threats.
    pub threats: BTreeSet<String>,
    /// The names of the data patterns that matched.
    pub patterns: BTreeSet<String>,
}

impl Caller {
    /// Who shares the quota and the memory budget with whom: the user if there is one, else the address.
    pub(crate) fn client(&self) -> u64 {
        static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        match &self.user {
            Some(user) if !user.is_empty() => KEYS.hash_one(("user", user)),
            _ => KEYS.hash_one(("address", self.ip())),
        }
    }

    /// The address without its port, which changes with each connection.
    pub(crate) fn ip(&self) -> Option<IpAddr> {
        let address = self.address.as_deref()?;
        address.parse().ok().or_else(|| address.parse().ok().map(|socket: SocketAddr| socket.ip()))
    }
}

impl GuardInput {
    /// For each segment, whether a guard may answer `Outcome::Block` for it instead of refusing the input.
    pub(crate) fn replaceable(&self, policy: &Policy) -> Vec<bool> {
        if policy.on_blocked_context == OnBlockedContext::Refuse {
            return vec![false; self.segments.len()];
        }
        let newest_prompt =
            self.segments.iter().rposition(|segment| segment.kind == Kind::User && segment.prose);
        let first_prompt = self.segments.iter().position(|segment| segment.kind == Kind::User);
        let is_replaceable = |(index, segment): (usize, &Segment)| match (self.phase, segment.kind) {
            // Claude Code sends what its user types while a tool runs as a system message, which is then a turn.
            (Phase::Prompt, Kind::System) => first_prompt < Some(index) && Some(index) < newest_prompt,
            (_, Kind::ToolDefinition) | (Phase::Prompt, Kind::ToolResult) => true,
            (Phase::Prompt, Kind::Assistant | Kind::ToolCall) => segment.age == Age::History,
            (Phase::Prompt, Kind::User) => segment.age == Age::History || Some(index) < newest_prompt,
            _ => false,
        };
        self.segments.iter().enumerate().map(is_replaceable).collect()
    }
}

impl GuardResult {
    /// The answer of a guard that has nothing to say.
    pub(super) fn pass() -> Self {
        Self { ruling: Ok(Outcomes::new(Vec::new())), evidence: Evidence::default() }
    }
}

impl Outcomes {
    pub(super) fn new(by_segment: Vec<Outcome>) -> Self {
        Self { by_segment, failed_open: false, documents: Vec::new(), document_text: String::new() }
    }

    /// The outcome of the input's segment at `index`.
    pub(crate) fn of(&self, index: usize) -> &Outcome {
        self.by_segment.get(index).unwrap_or(&Outcome::Pass)
    }

    pub(crate) fn all_pass(&self) -> bool {
        self.by_segment.iter().all(|outcome| *outcome == Outcome::Pass)
            && !self.documents.contains(&DocumentOutcome::Block)
    }

    /// The outcome of the document at `index`. One that the guards were not given has not been read.
    pub(crate) fn of_document(&self, index: usize) -> DocumentOutcome {
        self.documents.get(index).copied().unwrap_or(DocumentOutcome::Unreadable)
    }

    /// The ranges to mask in the input's segment at `index`.
    pub fn mask(&self, index: usize) -> &[Range<usize>] {
        self.of(index).ranges()
    }

    /// Whether `on_scanner_error: allow` stood in for a verdict.
    pub fn failed_open(&self) -> bool {
        self.failed_open
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn for_test(masks: Vec<crate::segment::Mask>) -> Self {
        let edit = |mask| Outcome::of(crate::outcome::Edits::unlabelled(mask, false));
        Self::new(masks.into_iter().map(edit).collect())
    }
}

impl Evidence {
    /// The graver of two categories. No category at all is the mildest.
    pub(crate) fn graver(one: Option<&'static str>, other: Option<&'static str>) -> Option<&'static str> {
        std::cmp::max_by_key(one, other, |category| category.and_then(Self::gravity))
    }

    pub(super) fn gravity(category: &str) -> Option<usize> {
        match category {
            "benign" => Some(0),
            "timeout" => Some(1),
            "error" => Some(2),
            "malicious" => Some(3),
            _ => None,
        }
    }

    /// Adds what a later guard saw of the same input.
    pub(super) fn combine(&mut self, later: Self) {
        self.scan_ids.splice(0..0, later.scan_ids);
        self.category = later.category.or(self.category);
        self.detectors.extend(later.detectors);
        self.scans += later.scans;
        self.billed_characters += later.billed_characters;
        self.cache_hits += later.cache_hits;
        self.semantic = later.semantic.or(self.semantic.take());
        self.suspects = later.suspects;
        self.remembered_blocks.extend(later.remembered_blocks);
        self.report_ids.splice(0..0, later.report_ids);
        self.threats.extend(later.threats);
        self.patterns.extend(later.patterns);
    }
}
