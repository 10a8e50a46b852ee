//! Everything that the report counts. Its memory does not grow with the number of lines.

use std::collections::{BTreeMap, BTreeSet};

use super::audit_line::{AuditLine, Outcome};
use super::ranking::{Count, Ranking};
use super::time_series::TimeSeries;
use super::waits::Waits;

/// These say that there was nothing to scan. They are frequent, and would crowd out the reasons that matter.
const REASONS_WITHOUT_CONTENT: [&str; 4] = ["structural", "empty", "embedding", "local_reply"];

#[derive(Default)]
pub struct Summary {
    pub other_lines: u64,
    pub all: Count,
    outcomes: BTreeMap<Outcome, Count>,
    pub over_time: TimeSeries,
    pub blocked_by_policy: Ranking,
    pub blocked_by_detector: Ranking,
    pub blocked_by_user: Ranking,
    pub refused_by_code: Ranking,
    pub unscanned_by_reason: Ranking,
    /// Masked values by their label, and replaced items by their kind.
    pub edits: Ranking,
    pub scans: u64,
    pub billed_characters: u64,
    pub cache_hits: u64,
    pub prompt_waits: Waits,
    pub response_waits: Waits,
}

impl Summary {
    pub fn exchanges(&self) -> u64 {
        self.all.total()
    }

    pub fn count(&self, outcome: Outcome) -> Count {
        self.outcomes.get(&outcome).copied().unwrap_or_default()
    }

    pub fn add(&mut self, line: &AuditLine) {
        let mode = line.mode;
        self.all.add(mode, 1);
        self.outcomes.entry(line.outcome).or_default().add(mode, 1);
        self.over_time.add(line.second(), line.outcome, mode);
        match line.outcome {
            Outcome::Blocked => self.add_block(line),
            Outcome::Refused => self.refused_by_code.add(&line.code, mode, 1),
            _ => {}
        }
        // A reason that both phases give counts once.
        let reasons: BTreeSet<_> = line.phases().flat_map(|phase| &phase.unscanned).collect();
        for reason in reasons {
            if !REASONS_WITHOUT_CONTENT.contains(&reason.as_str()) {
                self.unscanned_by_reason.add(reason, mode, 1);
            }
        }
        for phase in line.phases() {
            self.scans += u64::from(phase.scans);
            self.billed_characters = self.billed_characters.saturating_add(phase.billed_characters);
            self.cache_hits += u64::from(phase.cache_hits);
            for (label, &count) in &phase.masked {
                self.edits.add(&format!("masked {label}"), mode, count.into());
            }
            for kind in &phase.replaced {
                self.edits.add(&format!("replaced {kind}"), mode, 1);
            }
        }
        if let Some(prompt) = &line.prompt
            && prompt.outcome != Some(Outcome::Exempt)
        {
            self.prompt_waits.add(prompt.wait_ms);
        }
        if let Some(response) = &line.response
            && response.outcome != Some(Outcome::Exempt)
        {
            self.response_waits.add(response.wait_ms);
        }
    }

    fn add_block(&mut self, line: &AuditLine) {
        let mode = line.mode;
        self.blocked_by_policy.add(&line.policy, mode, 1);
        self.blocked_by_user.add(&line.user, mode, 1);
        let blocked_phases = line.phases().filter(|phase| phase.outcome == Some(Outcome::Blocked));
        let mut detectors: BTreeSet<_> = blocked_phases.flat_map(|phase| &phase.detectors).collect();
        if detectors.is_empty() {
            // A semantic rule or an empty prompt has no detector, and the code says which it was.
            detectors.insert(&line.code);
        }
        for detector in detectors {
            self.blocked_by_detector.add(detector, mode, 1);
        }
    }
}
