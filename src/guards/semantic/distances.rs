//! How far a text lies from every rule, for choosing thresholds.

use std::sync::Arc;

use super::matcher::{Matcher, UNRELATED};
use super::passages::{self, PassageKind, Passages};
use super::rule_set::RuleSet;
use super::support::compute;
use super::texts;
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
        let is_within =
            |rules: &[RuleDistance], limit| rules.first().is_some_and(|nearest| nearest.distance <= limit);
        if is_within(&self.deny_whole, max_distance) || is_within(&self.deny_window, window_max_distance) {
            Some("deny")
        } else if !self.allow.is_empty() && !is_within(&self.allow, max_distance) {
            Some("allow")
        } else {
            None
        }
    }
}

pub async fn to_all_rules(matcher: &Matcher, segments: &[Segment]) -> anyhow::Result<Survey> {
    let mut result = Survey::default();
    if let Some(deny) = &matcher.deny {
        // Each rule's distance to its nearest passage, for either kind of passage.
        let (mut whole, mut window) = (Vec::new(), Vec::new());
        let passages = matcher.deny_passages(texts::for_deny(segments, &matcher.settings));
        measure(matcher, deny, passages, |kind, distances| {
            let least = if kind == PassageKind::Whole { &mut whole } else { &mut window };
            least.resize(distances.len(), f32::INFINITY);
            for (least, distance) in least.iter_mut().zip(distances) {
                *least = least.min(distance);
            }
        })
        .await?;
        result.deny_whole = ranked(deny, whole);
        result.deny_window = ranked(deny, window);
    }
    if let Some(allow) = &matcher.allow {
        let least = |distances: &[f32]| distances.iter().copied().fold(f32::INFINITY, f32::min);
        let mut farthest = Vec::new();
        let parts = texts::for_allow(segments, matcher.phase);
        measure(matcher, allow, passages::for_allow(&parts), |_, distances| {
            if farthest.is_empty() || least(&distances) > least(&farthest) {
                farthest = distances;
            }
        })
        .await?;
        result.allow = ranked(allow, farthest);
    }
    Ok(result)
}

/// Calls `visit` with each passage's distances to all rules.
async fn measure(
    matcher: &Matcher,
    set: &Arc<RuleSet>,
    mut passages: Passages<'_>,
    mut visit: impl FnMut(PassageKind, Vec<f32>),
) -> anyhow::Result<()> {
    let embedder = &matcher.backends.embedder;
    loop {
        let batch = passages.by_ref().take(embedder.batch_size());
        let (texts, kinds): (Vec<_>, Vec<_>) = batch.map(|passage| (passage.text, passage.kind)).unzip();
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
        for (kind, distances) in kinds.into_iter().zip(rows.await?) {
            visit(kind, distances);
        }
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
