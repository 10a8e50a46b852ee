//! How far a text lies from every rule, for choosing thresholds.

use std::sync::Arc;

use super::passages::{self, Passages, Scale};
use super::rule_set::RuleSet;
use super::rulebook::{Rulebook, UNRELATED};
use super::support::compute;
use super::{SemanticGuard, texts};
use crate::refusal::Phase;
use crate::segment::Segment;

const RULES_KEPT: usize = 3;

/// Each list has the few nearest rules in order, and is empty if there is no such rule or no such text.
#[derive(Debug, Default)]
pub struct Survey {
    /// Deny rules against the short texts, each as a whole.
    pub deny_whole: Vec<RuleDistance>,
    /// Deny rules against the sentences and windows of longer texts.
    pub deny_window: Vec<RuleDistance>,
    /// Allow rules against the stretch of text that lies farthest from them.
    pub allow: Vec<RuleDistance>,
}

#[derive(Debug)]
pub struct RuleDistance {
    pub rule: String,
    pub distance: f32,
}

impl Survey {
    /// The list that would block the text at these thresholds: `deny` or `allow`.
    pub fn blocked_by(&self, max_distance: f32, window_max_distance: f32) -> Option<&'static str> {
        let within = |rules: &[RuleDistance], limit| rules.first().map(|nearest| nearest.distance <= limit);
        let denied = [within(&self.deny_whole, max_distance), within(&self.deny_window, window_max_distance)];
        if denied.contains(&Some(true)) {
            return Some("deny");
        }
        (within(&self.allow, max_distance) == Some(false)).then_some("allow")
    }
}

impl SemanticGuard {
    /// Measures the same passages that `judge` reads, against all of the policy's rules.
    pub async fn survey(&self, policy: &str, phase: Phase, segments: &[Segment]) -> anyhow::Result<Survey> {
        let mut survey = Survey::default();
        let Some(rulebook) = self.rulebook(policy, phase) else { return Ok(survey) };
        if let Some(deny) = &rulebook.deny {
            let (mut whole, mut window) = (Vec::new(), Vec::new());
            let passages = rulebook.deny_passages(texts::for_deny(segments, &rulebook.settings));
            measure(rulebook, deny, passages, |scale, distances| {
                let least = if scale == Scale::Whole { &mut whole } else { &mut window };
                least.resize(distances.len(), f32::INFINITY);
                least.iter_mut().zip(distances).for_each(|(least, distance)| *least = least.min(distance));
            })
            .await?;
            (survey.deny_whole, survey.deny_window) = (ranked(deny, whole), ranked(deny, window));
        }
        if let Some(allow) = &rulebook.allow {
            let least = |distances: &[f32]| distances.iter().copied().reduce(f32::min);
            let mut farthest = Vec::new();
            let parts = texts::for_allow(segments, phase);
            measure(rulebook, allow, passages::for_allow(&parts), |_, distances| {
                if least(&distances) > least(&farthest) {
                    farthest = distances;
                }
            })
            .await?;
            survey.allow = ranked(allow, farthest);
        }
        Ok(survey)
    }
}

/// Calls `visit` with each passage's distances to all rules.
async fn measure(
    rulebook: &Rulebook,
    set: &Arc<RuleSet>,
    mut passages: Passages<'_>,
    mut visit: impl FnMut(Scale, Vec<f32>),
) -> anyhow::Result<()> {
    let embedder = &rulebook.backends.embedder;
    loop {
        let batch = passages.by_ref().take(embedder.batch_size());
        let (texts, scales): (Vec<_>, Vec<_>) = batch.map(|passage| (passage.text, passage.scale)).unzip();
        if texts.is_empty() {
            return Ok(());
        }
        let (vectors, set) = (embedder.embed(texts).await?, Arc::clone(set));
        let rows = compute(move || {
            let rows = vectors.iter().map(|vector| match vector {
                Some(vector) => set.vectors.iter().map(|rule| rule.distance(vector).max(0.0)).collect(),
                None => vec![UNRELATED; set.rules.len()],
            });
            rows.collect::<Vec<_>>()
        });
        scales.into_iter().zip(rows.await?).for_each(|(scale, distances)| visit(scale, distances));
    }
}

fn ranked(set: &RuleSet, distances: Vec<f32>) -> Vec<RuleDistance> {
    let mut ranked: Vec<_> = distances.into_iter().zip(&set.rules).collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    ranked
        .into_iter()
        .take(RULES_KEPT)
        .map(|(distance, rule)| RuleDistance { rule: rule.clone(), distance })
        .collect()
}
