//! The rules of one policy for one direction, and the decision that they reach.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;

use super::passages::{self, Passage, Passages, Scale};
use super::rule_set::RuleSet;
use super::support::pass_over;
use super::vector::Neighbour;
use super::{Backends, texts};
use crate::config::Rules;
use crate::refusal::Phase;
use crate::segment::{Age, Segment};
use crate::telemetry::SemanticMatch;

const REMEMBERED_TEXTS: u64 = 20_000;
const REMEMBERED_AT_ONCE: usize = 1000;
/// The distance of text of which the model knows no word: that of unrelated text.
pub const UNRELATED: f32 = 1.0;

pub struct Rulebook {
    pub phase: Phase,
    pub settings: Rules,
    pub allow: Option<Arc<RuleSet>>,
    pub deny: Option<Arc<RuleSet>>,
    pub window_sizes: BTreeSet<usize>,
    pub backends: Backends,
    /// Digests of prompt texts that matched no deny rule, so that a chat's history is embedded once.
    cleared: Option<moka::sync::Cache<blake3::Hash, ()>>,
}

#[derive(Clone, Copy)]
enum List {
    Allow,
    Deny,
}

/// What is known of one passage.
struct Reading {
    nearest: Option<Neighbour>,
    matches: bool,
}

impl Rulebook {
    pub fn new(
        phase: Phase,
        settings: &Rules,
        allow: Option<Arc<RuleSet>>,
        deny: Option<Arc<RuleSet>>,
        backends: Backends,
        cache_ttl: Duration,
    ) -> Self {
        let cleared = (phase == Phase::Prompt && !cache_ttl.is_zero()).then(|| {
            let ttl = cache_ttl.min(Duration::from_hours(24));
            moka::sync::Cache::builder().max_capacity(REMEMBERED_TEXTS).time_to_live(ttl).build()
        });
        let window_sizes = passages::window_sizes(&settings.deny);
        Self { phase, settings: settings.clone(), allow, deny, window_sizes, backends, cleared }
    }

    pub async fn find_breach(&self, segments: &[Segment]) -> anyhow::Result<Option<SemanticMatch>> {
        let bytes = segments.iter().map(|segment| segment.text.len()).sum();
        if let Some(deny) = &self.deny
            && let Some(breach) = self.find_denied(deny, segments, bytes).await?
        {
            return Ok(Some(breach));
        }
        let Some(allow) = &self.allow else { return Ok(None) };
        let parts = texts::for_allow(segments, self.phase);
        self.search(List::Allow, allow, pass_over(bytes, || passages::for_allow(&parts)), bytes).await
    }

    async fn find_denied(
        &self,
        deny: &Arc<RuleSet>,
        segments: &[Segment],
        bytes: usize,
    ) -> anyhow::Result<Option<SemanticMatch>> {
        let mut texts = texts::for_deny(segments, &self.settings);
        let digests = pass_over(bytes, || self.drop_cleared_history(&mut texts));
        let breach = self.search(List::Deny, deny, self.deny_passages(texts), bytes).await?;
        if let (None, Some(cleared)) = (&breach, &self.cleared) {
            digests.into_iter().for_each(|digest| cleared.insert(digest, ()));
        }
        Ok(breach)
    }

    /// Returns the digests of the texts that remain.
    fn drop_cleared_history(&self, texts: &mut Vec<&[Segment]>) -> Vec<blake3::Hash> {
        let Some(cleared) = &self.cleared else { return Vec::new() };
        let mut digests = Vec::new();
        texts.retain(|text| {
            let digest = digest(text);
            let is_known = text.iter().all(|part| part.age == Age::History) && cleared.contains_key(&digest);
            digests.extend((!is_known && digests.len() < REMEMBERED_AT_ONCE).then_some(digest));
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
                    pass_over(bytes, || passages.by_ref().take(embedder.batch_size()).collect());
                if batch.is_empty() {
                    break;
                }
                running.push_back(self.read(list, set, batch));
            }
            let Some(readings) = running.next().await.transpose()? else { return Ok(None) };
            if let Some(breach) = list.breach(set, &readings)? {
                return Ok(Some(breach));
            }
        }
    }

    async fn read(
        &self,
        list: List,
        set: &Arc<RuleSet>,
        batch: Vec<Passage>,
    ) -> anyhow::Result<Vec<Reading>> {
        let (texts, scales): (_, Vec<_>) =
            batch.into_iter().map(|passage| (passage.text, passage.scale)).unzip();
        let vectors = self.backends.embedder.embed(texts).await?;
        let has_vector: Vec<_> = vectors.iter().map(Option::is_some).collect();
        let vectors = vectors.into_iter().flatten().collect();
        let limit = |scale| match scale {
            Scale::Whole => self.settings.max_distance,
            Scale::Window => self.settings.window_limit(),
        };
        let within = match list {
            // The audit line names the nearest allow rule, however far it is.
            List::Allow => 2.0,
            List::Deny => scales.iter().copied().map(limit).fold(0.0, f32::max),
        };
        let mut neighbours = self.backends.store.nearest(set, vectors, within).await?.into_iter();
        let readings = scales.into_iter().zip(has_vector).map(|(scale, has_vector)| {
            let nearest = if has_vector { neighbours.next().flatten() } else { None };
            Reading { nearest, matches: nearest.is_some_and(|nearest| nearest.distance <= limit(scale)) }
        });
        Ok(readings.collect())
    }
}

impl List {
    /// The plainest breach among the readings: the closest denied passage, or the farthest stray one.
    fn breach(self, set: &RuleSet, readings: &[Reading]) -> anyhow::Result<Option<SemanticMatch>> {
        let by_distance = |a: &&Reading, b: &&Reading| a.distance().total_cmp(&b.distance());
        let (reason, found) = match self {
            Self::Deny => ("deny", readings.iter().filter(|reading| reading.matches).min_by(by_distance)),
            Self::Allow => ("allow", readings.iter().filter(|reading| !reading.matches).max_by(by_distance)),
        };
        let Some(reading) = found else { return Ok(None) };
        let rule = match reading.nearest {
            Some(nearest) => {
                set.rules.get(nearest.position).context("the store named an unknown rule")?.clone()
            }
            None => String::new(),
        };
        Ok(Some(SemanticMatch { reason: reason.to_owned(), rule, distance: reading.distance() }))
    }
}

impl Reading {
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
