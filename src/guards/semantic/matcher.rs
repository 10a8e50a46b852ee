//! Matches text against the rules that one policy has for one phase.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;

use super::backends::Backends;
use super::passages::{self, Passage, PassageKind, Passages};
use super::rule_set::RuleSet;
use super::texts;
use super::vector::Neighbour;
use crate::config::Rules;
use crate::guards::blocking::compute_in_place;
use crate::refusal::Phase;
use crate::segment::{Age, Segment};
use crate::telemetry::SemanticMatch;

const CACHED_TEXTS: u64 = 20_000;
const CACHED_PER_REQUEST: usize = 1000;
/// The distance of text of which the model knows no word: that of unrelated text.
pub const UNRELATED: f32 = 1.0;

pub struct Matcher {
    pub phase: Phase,
    pub settings: Rules,
    pub allow: Option<Arc<RuleSet>>,
    pub deny: Option<Arc<RuleSet>>,
    pub window_sizes: BTreeSet<usize>,
    pub backends: Backends,
    /// Digests of prompt texts that matched no deny rule, so that a chat's history is embedded once.
    clean_texts: Option<moka::sync::Cache<blake3::Hash, ()>>,
}

#[derive(Clone, Copy)]
enum List {
    Allow,
    Deny,
}

/// How one passage compares with a list of rules.
struct Comparison {
    nearest: Option<Neighbour>,
    matches: bool,
}

impl Matcher {
    pub fn new(
        phase: Phase,
        settings: &Rules,
        allow: Option<Arc<RuleSet>>,
        deny: Option<Arc<RuleSet>>,
        backends: Backends,
        cache_ttl: Duration,
    ) -> Self {
        let mut clean_texts = None;
        if phase == Phase::Prompt && !cache_ttl.is_zero() {
            let ttl = cache_ttl.min(Duration::from_hours(24));
            clean_texts =
                Some(moka::sync::Cache::builder().max_capacity(CACHED_TEXTS).time_to_live(ttl).build());
        }
        let window_sizes = passages::window_sizes(&settings.deny);
        Self { phase, settings: settings.clone(), allow, deny, window_sizes, backends, clean_texts }
    }

    pub async fn find_violation(&self, segments: &[Segment]) -> anyhow::Result<Option<SemanticMatch>> {
        let bytes = segments.iter().map(|segment| segment.text.len()).sum();
        if let Some(deny) = &self.deny
            && let Some(violation) = self.find_denied(deny, segments, bytes).await?
        {
            return Ok(Some(violation));
        }
        let Some(allow) = &self.allow else { return Ok(None) };
        let parts = texts::for_allow(segments, self.phase);
        self.search(List::Allow, allow, compute_in_place(bytes, || passages::for_allow(&parts)), bytes).await
    }

    async fn find_denied(
        &self,
        deny: &Arc<RuleSet>,
        segments: &[Segment],
        bytes: usize,
    ) -> anyhow::Result<Option<SemanticMatch>> {
        let mut texts = texts::for_deny(segments, &self.settings);
        let digests = compute_in_place(bytes, || self.drop_known_history(&mut texts));
        let violation = self.search(List::Deny, deny, self.deny_passages(texts), bytes).await?;
        if let (None, Some(clean_texts)) = (&violation, &self.clean_texts) {
            for digest in digests {
                clean_texts.insert(digest, ());
            }
        }
        Ok(violation)
    }

    /// Removes the history that is known to be clean, and returns the digests of the texts that remain.
    fn drop_known_history(&self, texts: &mut Vec<&[Segment]>) -> Vec<blake3::Hash> {
        let Some(clean_texts) = &self.clean_texts else { return Vec::new() };
        let mut digests = Vec::new();
        texts.retain(|text| {
            let digest = digest(text);
            let is_known =
                text.iter().all(|part| part.age == Age::History) && clean_texts.contains_key(&digest);
            if !is_known && digests.len() < CACHED_PER_REQUEST {
                digests.push(digest);
            }
            !is_known
        });
        digests
    }

    pub fn deny_passages<'a>(&'a self, texts: Vec<&'a [Segment]>) -> Passages<'a> {
        Box::new(texts.into_iter().flat_map(|text| passages::for_deny(text, &self.window_sizes)))
    }

    /// Works through the passages a few batches at a time, which bounds both the memory and the work
    /// that goes on after this future is dropped.
    async fn search(
        &self,
        list: List,
        set: &Arc<RuleSet>,
        mut passages: Passages<'_>,
        bytes: usize,
    ) -> anyhow::Result<Option<SemanticMatch>> {
        let embedder = &self.backends.embedder;
        let mut running = FuturesOrdered::new();
        loop {
            while running.len() < embedder.concurrency() {
                let batch: Vec<_> =
                    compute_in_place(bytes, || passages.by_ref().take(embedder.batch_size()).collect());
                if batch.is_empty() {
                    break;
                }
                running.push_back(self.compare(list, set, batch));
            }
            let Some(comparisons) = running.next().await.transpose()? else { return Ok(None) };
            if let Some(violation) = list.violation(set, &comparisons)? {
                return Ok(Some(violation));
            }
        }
    }

    async fn compare(
        &self,
        list: List,
        set: &Arc<RuleSet>,
        batch: Vec<Passage>,
    ) -> anyhow::Result<Vec<Comparison>> {
        let (texts, kinds): (_, Vec<_>) =
            batch.into_iter().map(|passage| (passage.text, passage.kind)).unzip();
        let vectors = self.backends.embedder.embed(texts).await?;
        let has_vector: Vec<_> = vectors.iter().map(Option::is_some).collect();
        let vectors = vectors.into_iter().flatten().collect();
        let limit = |kind| match kind {
            PassageKind::Whole => self.settings.max_distance,
            PassageKind::Window => self.settings.window_limit(),
        };
        let within = match list {
            // The audit line names the nearest allow rule, however far it is.
            List::Allow => 2.0,
            List::Deny => kinds.iter().copied().map(limit).fold(0.0, f32::max),
        };
        let mut neighbours = self.backends.store.nearest(set, vectors, within).await?.into_iter();
        let comparisons = kinds.into_iter().zip(has_vector).map(|(kind, has_vector)| {
            let nearest = if has_vector { neighbours.next().flatten() } else { None };
            Comparison { nearest, matches: nearest.is_some_and(|nearest| nearest.distance <= limit(kind)) }
        });
        Ok(comparisons.collect())
    }
}

impl List {
    /// The clearest violation: the passage nearest to a deny rule, or the one farthest from the allow rules.
    fn violation(self, set: &RuleSet, comparisons: &[Comparison]) -> anyhow::Result<Option<SemanticMatch>> {
        let by_distance = |a: &&Comparison, b: &&Comparison| a.distance().total_cmp(&b.distance());
        let (reason, found) = match self {
            Self::Deny => {
                ("deny", comparisons.iter().filter(|comparison| comparison.matches).min_by(by_distance))
            }
            Self::Allow => {
                ("allow", comparisons.iter().filter(|comparison| !comparison.matches).max_by(by_distance))
            }
        };
        let Some(comparison) = found else { return Ok(None) };
        let rule = match comparison.nearest {
            Some(nearest) => {
                set.rules.get(nearest.position).context("the store named an unknown rule")?.clone()
            }
            None => String::new(),
        };
        Ok(Some(SemanticMatch { reason: reason.to_owned(), rule, distance: comparison.distance() }))
    }
}

impl Comparison {
    fn distance(&self) -> f32 {
        self.nearest.map_or(UNRELATED, |nearest| nearest.distance)
    }
}

fn digest(text: &[Segment]) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for part in text {
        hasher.update(&part.text.len().to_le_bytes()).update(part.text.as_bytes());
    }
    hasher.finalize()
}
