//! The running account of an exchange, from which its headers and its Decision are made.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};

use super::context::{RequestContext, shortened};
use super::exemption::Exemption;
use super::placeholders::Counts;
use crate::guards::{Evidence, GuardInput};
use crate::refusal::{Code, Phase};
use crate::segment::{Age, Kind};
use crate::telemetry::{Decision, PhaseRecord, Timeline, Wait};

/// Keeps the record of a stream that stays open for days small.
const MAX_LISTED: usize = 64;

pub struct AuditRecord {
    pub prompt: PhaseAudit,
    pub response: PhaseAudit,
    pub timeline: Timeline,
    began: Instant,
}

#[derive(Default)]
pub struct PhaseAudit {
    pub progress: Progress,
    pub is_masked: bool,
    /// The values that got a placeholder, and those that were restored.
    pub masked: Counts,
    pub restored: Counts,
    /// What the guards said last. A refusal is worded from it.
    pub latest: Evidence,
    /// The texts among which the guards' latest finding lies.
    pub suspects: Vec<Suspect>,
    /// All that the guards have said.
    total: Evidence,
    has_verdict: bool,
    /// The kinds of the blocked items that were taken out, and how many these were.
    replaced: BTreeSet<&'static str>,
    replaced_count: usize,
    code: Option<Code>,
    exemptions: BTreeSet<Exemption>,
    waiting_since: Option<Instant>,
    waited: Duration,
}

/// What a refused text was, without its words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Suspect {
    pub kind: Kind,
    pub age: Age,
    /// Empty unless the text belongs to a tool that has a name.
    pub tool: String,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Progress {
    #[default]
    NotBegun,
    Running,
    Complete,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PhaseOutcome {
    Blocked,
    Refused,
    Unfinished,
    Unscanned,
    Replaced,
    Masked,
    Allowed,
    /// Nothing needed a verdict. The record names the exemption.
    Exempt,
}

/// An exchange takes the first of these that either of its phases has.
const GRAVEST_FIRST: [PhaseOutcome; 8] = [
    PhaseOutcome::Blocked,
    PhaseOutcome::Refused,
    PhaseOutcome::Unfinished,
    PhaseOutcome::Unscanned,
    PhaseOutcome::Replaced,
    PhaseOutcome::Masked,
    PhaseOutcome::Allowed,
    PhaseOutcome::Exempt,
];

impl AuditRecord {
    pub fn new(now: Instant) -> Self {
        let timeline = Timeline { began: SystemTime::now(), waits: Vec::new() };
        Self { prompt: PhaseAudit::default(), response: PhaseAudit::default(), timeline, began: now }
    }

    pub fn of(&mut self, phase: Phase) -> &mut PhaseAudit {
        match phase {
            Phase::Prompt => &mut self.prompt,
            Phase::Response => &mut self.response,
        }
    }

    pub fn begin_wait(&mut self, phase: Phase, now: Instant) {
        self.of(phase).waiting_since = Some(now);
    }

    pub fn end_wait(&mut self, input: &GuardInput, evidence: Evidence, now: Instant) {
        let audit = self.of(input.phase);
        let since = audit.waiting_since.take().unwrap_or(now);
        audit.waited += now - since;
        audit.has_verdict = true;
        audit.suspect(input, evidence.suspects.iter().copied());
        audit.add_to_total(evidence.clone());
        audit.latest = evidence;
        if self.timeline.waits.len() < MAX_LISTED {
            self.timeline.waits.push(Wait { phase: input.phase, span: since - self.began..now - self.began });
        }
    }

    /// The `x-airs-*` headers of a reply that passes. Monitor mode changes nothing, so it adds none.
    pub fn verdict_headers(&self, context: &RequestContext<'_>) -> Vec<(&'static str, String)> {
        if context.is_monitored() {
            return Vec::new();
        }
        let phases = [&self.response, &self.prompt];
        let mut headers = Vec::new();
        if let Some(scan_id) = phases.iter().find_map(|phase| phase.total.scan_ids.first()) {
            headers.push(("x-airs-scan-id", scan_id.clone()));
        }
        if let Some(category) = Evidence::graver(self.prompt.total.category, self.response.total.category) {
            let is_blocked = phases.iter().any(|phase| phase.code.is_some_and(Code::is_verdict));
            headers.push(("x-airs-category", category.to_owned()));
            headers.push(("x-airs-blocked", is_blocked.to_string()));
        }
        if let Some(exemption) = phases.iter().find_map(|phase| phase.why_unjudged()) {
            headers.push(("x-airs-unscanned", exemption.as_str().to_owned()));
        }
        let replaced = self.prompt.replaced_count + self.response.replaced_count;
        if replaced > 0 {
            headers.push(("x-airs-replaced", replaced.to_string()));
        }
        headers
    }

    pub fn has_scans(&self) -> bool {
        self.prompt.total.scans > 0 || self.response.total.scans > 0
    }

    /// Whether everything went on as it came, with a verdict wherever the policy asks for one.
    pub fn has_passed_untouched(&self) -> bool {
        let is_untouched =
            |phase: &PhaseAudit| matches!(phase.outcome(), PhaseOutcome::Allowed | PhaseOutcome::Exempt);
        is_untouched(&self.prompt) && is_untouched(&self.response)
    }

    /// `unfinished` is the word for a phase that has not come to its end.
    pub fn decision(&self, context: &RequestContext<'_>, now: Instant, unfinished: &'static str) -> Decision {
        let phase_with =
            |outcome| [&self.prompt, &self.response].into_iter().find(|p| p.outcome() == outcome);
        let gravest = GRAVEST_FIRST.into_iter().find_map(phase_with).unwrap_or(&self.prompt);
        Decision {
            time: humantime::format_rfc3339_millis(self.timeline.began).to_string(),
            request_id: context.caller.request_id.clone(),
            policy: context.caller.policy_name.clone(),
            mode: context.policy.mode.as_str().to_owned(),
            format: context.endpoint.format.name.to_owned(),
            outcome: gravest.outcome().as_str(unfinished).to_owned(),
            code: gravest.code.map_or("", Code::as_str).to_owned(),
            prompt: self.prompt.record(unfinished),
            response: self.response.record(unfinished),
            duration_ms: milliseconds(now - self.began),
            user: context.caller.user.as_deref().map(shortened).unwrap_or_default(),
            // A model's name with spaces in it is scanned like any text, and may be what was blocked or masked.
            model: context
                .caller
                .model
                .clone()
                .filter(|model| !model.contains(' ') || self.has_passed_untouched())
                .unwrap_or_default(),
            route: context.route.clone(),
            session_id: shortened(&context.caller.session_id),
        }
    }
}

impl PhaseAudit {
    pub fn note(&mut self, exemption: Exemption) {
        self.exemptions.insert(exemption);
    }

    pub fn has(&self, exemption: Exemption) -> bool {
        self.exemptions.contains(&exemption)
    }

    pub fn note_replaced(&mut self, kind: Kind) {
        self.replaced.insert(kind.as_str());
        self.replaced_count += 1;
    }

    pub fn has_replaced(&self) -> bool {
        self.replaced_count > 0
    }

    /// Keeps the first verdict, or else the first fault: an MCP stream goes on after a refusal.
    pub fn refuse(&mut self, code: Code) {
        if self.code.is_none_or(|first| code.is_verdict() && !first.is_verdict()) {
            self.code = Some(code);
        }
    }

    /// Names the segments of `input` that a refusal is about.
    pub fn suspect(&mut self, input: &GuardInput, indexes: impl Iterator<Item = usize>) {
        self.suspects.clear();
        for segment in indexes.filter_map(|index| input.segments.get(index)) {
            let tool = segment.tool.as_ref().map(|tool| tool.name.clone()).unwrap_or_default();
            let suspect = Suspect { kind: segment.kind, age: segment.age, tool };
            if self.suspects.len() < MAX_LISTED && !self.suspects.contains(&suspect) {
                self.suspects.push(suspect);
            }
        }
    }

    fn add_to_total(&mut self, evidence: Evidence) {
        let total = &mut self.total;
        // The latest verdict's scan is the one to show first.
        total.scan_ids.splice(0..0, evidence.scan_ids);
        total.scan_ids.truncate(MAX_LISTED);
        total.category = Evidence::graver(total.category, evidence.category);
        let room = MAX_LISTED.saturating_sub(total.detectors.len());
        total.detectors.extend(evidence.detectors.into_iter().take(room));
        total.report_ids.splice(0..0, evidence.report_ids);
        total.report_ids.truncate(MAX_LISTED);
        total
            .threats
            .extend(evidence.threats.into_iter().take(MAX_LISTED.saturating_sub(total.threats.len())));
        total
            .patterns
            .extend(evidence.patterns.into_iter().take(MAX_LISTED.saturating_sub(total.patterns.len())));
        total.scans = total.scans.saturating_add(evidence.scans);
        total.billed_characters += evidence.billed_characters;
        total.cache_hits = total.cache_hits.saturating_add(evidence.cache_hits);
        total.unread_pages = total.unread_pages.saturating_add(evidence.unread_pages);
        total.semantic = total.semantic.take().or(evidence.semantic);
    }

    fn why_unjudged(&self) -> Option<Exemption> {
        self.exemptions.iter().copied().find(|exemption| exemption.leaves_text_unjudged())
    }

    fn outcome(&self) -> PhaseOutcome {
        match self.code {
            Some(code) if code.is_verdict() => PhaseOutcome::Blocked,
            Some(_) => PhaseOutcome::Refused,
            None if self.progress == Progress::Running => PhaseOutcome::Unfinished,
            None if self.why_unjudged().is_some() => PhaseOutcome::Unscanned,
            None if self.has_replaced() => PhaseOutcome::Replaced,
            None if self.is_masked => PhaseOutcome::Masked,
            None if self.has_verdict => PhaseOutcome::Allowed,
            None => PhaseOutcome::Exempt,
        }
    }

    fn record(&self, unfinished: &'static str) -> Option<PhaseRecord> {
        if self.progress == Progress::NotBegun && self.code.is_none() {
            return None;
        }
        let outcome = self.outcome();
        let mut listed: Vec<_> =
            self.exemptions.iter().copied().filter(|exemption| exemption.is_always_listed()).collect();
        if outcome == PhaseOutcome::Exempt && listed.is_empty() {
            listed.push(if self.has(Exemption::Structural) {
                Exemption::Structural
            } else {
                Exemption::Empty
            });
        }
        Some(PhaseRecord {
            outcome: outcome.as_str(unfinished).to_owned(),
            code: self.code.map_or("", Code::as_str).to_owned(),
            category: self.total.category.unwrap_or_default().to_owned(),
            detectors: self.total.detectors.iter().cloned().collect(),
            scan_ids: self.total.scan_ids.clone(),
            unscanned: listed.into_iter().map(|exemption| exemption.as_str().to_owned()).collect(),
            scans: self.total.scans,
            billed_characters: self.total.billed_characters,
            cache_hits: self.total.cache_hits,
            unread_pages: self.total.unread_pages,
            wait_ms: milliseconds(self.waited),
            semantic: self.total.semantic.clone(),
            replaced: self.replaced.iter().map(|&kind| kind.to_owned()).collect(),
            masked: self.masked.clone(),
            restored: self.restored.clone(),
            report_ids: self.total.report_ids.clone(),
            threats: self.total.threats.iter().cloned().collect(),
            patterns: self.total.patterns.iter().cloned().collect(),
        })
    }
}

impl PhaseOutcome {
    fn as_str(self, unfinished: &'static str) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Exempt => "exempt",
            Self::Masked => "masked",
            Self::Replaced => "replaced",
            Self::Unscanned => "unscanned",
            Self::Unfinished => unfinished,
            Self::Refused => "refused",
            Self::Blocked => "blocked",
        }
    }
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
