//! The running account of an exchange, from which its headers and its Decision are made.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};

use super::context::RequestContext;
use crate::guards::Evidence;
use crate::guards::airs::gravity;
use crate::refusal::{Code, Phase};
use crate::telemetry::{Decision, PhaseRecord, Timeline, Wait};

/// Keeps the record of a stream that stays open for days small.
const MAX_LISTED: usize = 64;

pub(super) struct AuditRecord {
    pub prompt: PhaseAudit,
    pub response: PhaseAudit,
    pub timeline: Timeline,
    began: Instant,
}

#[derive(Default)]
pub(super) struct PhaseAudit {
    pub progress: Progress,
    pub evidence: Evidence,
    pub is_masked: bool,
    code: Option<Code>,
    gaps: BTreeSet<Exemption>,
    waiting_since: Option<Instant>,
    waited: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Progress {
    #[default]
    NotBegun,
    Running,
    Complete,
}

/// Why some content passed without a verdict, or without its mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Exemption {
    ScannerUnavailable,
    Unreadable,
    Skipped,
    Media,
    StoredHistory,
    SignedThinking,
    MaskNotApplied,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Allowed,
    Masked,
    Unscanned,
    Unfinished,
    Refused,
    Blocked,
}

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

    pub fn end_wait(&mut self, phase: Phase, now: Instant, evidence: Evidence) {
        let audit = self.of(phase);
        let since = audit.waiting_since.take().unwrap_or(now);
        audit.waited += now - since;
        audit.absorb(evidence);
        if self.timeline.waits.len() < MAX_LISTED {
            self.timeline.waits.push(Wait { phase, span: since - self.began..now - self.began });
        }
    }

    /// The `x-airs-*` headers of a reply that passes.
    pub fn verdict_headers(&self) -> Vec<(&'static str, String)> {
        let phases = [&self.response, &self.prompt];
        let mut headers = Vec::new();
        if let Some(scan_id) = phases.iter().find_map(|phase| phase.evidence.scan_ids.first()) {
            headers.push(("x-airs-scan-id", scan_id.clone()));
        }
        if let Some(category) = graver(self.prompt.evidence.category, self.response.evidence.category) {
            let blocked = phases.iter().any(|phase| phase.code.is_some_and(Code::is_verdict));
            headers
                .extend([("x-airs-category", category.to_owned()), ("x-airs-blocked", blocked.to_string())]);
        }
        if let Some(gap) = phases.iter().filter_map(|phase| phase.total_gap()).min() {
            headers.push(("x-airs-unscanned", gap.as_str().to_owned()));
        }
        headers
    }

    /// `unfinished` is the word for a phase that has not come to its end.
    pub fn decision(&self, context: &RequestContext<'_>, now: Instant, unfinished: &'static str) -> Decision {
        let gravest = [&self.response, &self.prompt].into_iter().max_by_key(|phase| phase.outcome());
        Decision {
            time: humantime::format_rfc3339_millis(self.timeline.began).to_string(),
            request_id: context.caller.request_id.clone(),
            policy: context.caller.policy_name.clone(),
            mode: context.policy.mode.as_str().to_owned(),
            format: context.endpoint.format.name.to_owned(),
            outcome: gravest.map_or(Outcome::Allowed, PhaseAudit::outcome).as_str(unfinished).to_owned(),
            code: gravest.and_then(|phase| phase.code).map_or("", Code::as_str).to_owned(),
            prompt: self.prompt.record(unfinished),
            response: self.response.record(unfinished),
            duration_ms: milliseconds(now - self.began),
        }
    }
}

impl PhaseAudit {
    pub fn note(&mut self, gap: Exemption) {
        self.gaps.insert(gap);
    }

    pub fn has(&self, gap: Exemption) -> bool {
        self.gaps.contains(&gap)
    }

    /// Keeps the first verdict, or else the first fault: an MCP stream goes on after a refusal.
    pub fn refuse(&mut self, code: Code) {
        if self.code.is_none_or(|first| code.is_verdict() && !first.is_verdict()) {
            self.code = Some(code);
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting_since.is_some()
    }

    fn absorb(&mut self, evidence: Evidence) {
        let known = &mut self.evidence;
        // The latest verdict's scan is the one to show first.
        known.scan_ids.splice(0..0, evidence.scan_ids);
        known.scan_ids.truncate(MAX_LISTED);
        known.category = graver(known.category, evidence.category);
        known
            .detectors
            .extend(evidence.detectors.into_iter().take(MAX_LISTED.saturating_sub(known.detectors.len())));
        known.scans = known.scans.saturating_add(evidence.scans);
        known.billed_characters += evidence.billed_characters;
        known.cache_hits = known.cache_hits.saturating_add(evidence.cache_hits);
        known.semantic = known.semantic.take().or(evidence.semantic);
    }

    /// A gap that left text with no verdict at all.
    fn total_gap(&self) -> Option<Exemption> {
        self.gaps.first().copied().filter(|&gap| gap <= Exemption::Skipped)
    }

    fn outcome(&self) -> Outcome {
        match self.code {
            Some(code) if code.is_verdict() => Outcome::Blocked,
            Some(_) => Outcome::Refused,
            None if self.progress == Progress::Running => Outcome::Unfinished,
            None if self.total_gap().is_some() => Outcome::Unscanned,
            None if self.is_masked => Outcome::Masked,
            None => Outcome::Allowed,
        }
    }

    fn record(&self, unfinished: &'static str) -> Option<PhaseRecord> {
        (self.progress != Progress::NotBegun || self.code.is_some()).then(|| PhaseRecord {
            outcome: self.outcome().as_str(unfinished).to_owned(),
            code: self.code.map_or("", Code::as_str).to_owned(),
            category: self.evidence.category.unwrap_or_default().to_owned(),
            detectors: self.evidence.detectors.iter().cloned().collect(),
            scan_ids: self.evidence.scan_ids.clone(),
            unscanned: self.gaps.iter().map(|gap| gap.as_str().to_owned()).collect(),
            scans: self.evidence.scans,
            billed_characters: self.evidence.billed_characters,
            cache_hits: self.evidence.cache_hits,
            wait_ms: milliseconds(self.waited),
            semantic: self.evidence.semantic.clone(),
        })
    }
}

impl Exemption {
    fn as_str(self) -> &'static str {
        match self {
            Self::ScannerUnavailable => Code::ScannerUnavailable.as_str(),
            Self::Unreadable => Code::UnreadableContent.as_str(),
            Self::Skipped => "skipped_path",
            Self::Media => "media",
            Self::StoredHistory => "stored_history",
            Self::SignedThinking => "signed_thinking",
            Self::MaskNotApplied => "mask_not_applied",
        }
    }
}

impl Outcome {
    fn as_str(self, unfinished: &'static str) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Masked => "masked",
            Self::Unscanned => "unscanned",
            Self::Unfinished => unfinished,
            Self::Refused => "refused",
            Self::Blocked => "blocked",
        }
    }
}

fn graver(one: Option<&'static str>, other: Option<&'static str>) -> Option<&'static str> {
    std::cmp::max_by_key(one, other, |&category| gravity(category))
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
