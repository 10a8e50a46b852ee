//! One input from the cache lookup to the finding.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use futures_util::future::{try_join, try_join_all};
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::cache::{Cache, Key};
use super::failure::Cause;
use super::pacer::Pacer;
use super::plan::{self, Plan, Scan};
use super::request::ScanMetadata;
use super::scan_text::{Mark, Piece};
use super::scanner::{Batch, Bill};
use super::verdict::{MOST_DETECTORS, Verdict, gravity};
use super::{AirsGuard, Finding, lock, profile_for};
use crate::config::{Gate, Policy};
use crate::guards::{Evidence, GuardInput};
use crate::refusal::Phase;
use crate::segment::{self, Age, Kind, Mask};
use crate::telemetry::metrics;

const MOST_SCAN_IDS: usize = 32;

pub struct ScanRun<'a> {
    guard: &'a AirsGuard,
    policy: &'a Policy,
    input: &'a GuardInput,
    origin: ScanMetadata<'a>,
    bill: Bill,
    /// The cache key of each segment that was looked up.
    keys: Vec<Option<Key>>,
    record: Mutex<Record>,
}

/// What the cache and the scans have shown so far.
#[derive(Default)]
struct Record {
    masks: Vec<Mask>,
    evidence: Evidence,
    failures: Vec<Cause>,
    heavy: bool,
}

struct Blocked;

impl<'a> ScanRun<'a> {
    pub fn new(guard: &'a AirsGuard, policy: &'a Policy, input: &'a GuardInput) -> Self {
        let origin = ScanMetadata::new(&policy.app_name, &input.caller);
        Self {
            guard,
            policy,
            input,
            origin,
            bill: Bill::default(),
            keys: Vec::new(),
            record: Mutex::default(),
        }
    }

    pub async fn run(mut self) -> (Finding, Evidence) {
        let began = Instant::now();
        let outcome = match &self.guard.cache {
            Some(cache) => {
                let unknown = self.look_up(cache).await;
                self.scan_or_share(cache, unknown).await
            }
            None => self.scan(&Vec::from_iter(0..self.input.segments.len())).await,
        };
        let failed = outcome.is_ok() && !lock(&self.record).failures.is_empty();
        let rejected = failed && Box::pin(self.must_not_fail_open(began)).await;

        let Record { mut masks, mut evidence, .. } = std::mem::take(&mut *lock(&self.record));
        masks.iter_mut().for_each(segment::merge);
        evidence.scans = self.bill.calls.load(Relaxed);
        evidence.billed_characters = self.bill.characters.load(Relaxed);
        let finding = match outcome {
            Err(Blocked) => Finding::Blocked,
            Ok(()) if rejected => Finding::Rejected,
            Ok(()) if failed => Finding::Unavailable(masks),
            Ok(()) => Finding::Clean(masks),
        };
        (finding, evidence)
    }

    /// Returns the segments that the cache does not answer, in order.
    async fn look_up(&mut self, cache: &Cache) -> Vec<usize> {
        let newest_too = cache.settings.newest_turn && self.input.phase == Phase::Prompt;
        let (mut unknown, mut missed) = (Vec::new(), Vec::new());
        let mut pacer = Pacer::default();
        for (index, segment) in self.input.segments.iter().enumerate() {
            let reusable = segment.age == Age::History || (segment.age == Age::Newest && newest_too);
            let key = reusable.then(|| cache.key(self.policy, segment.kind, &segment.text));
            self.keys.push(key);
            match key.map(|key| (key, cache.get(&key))) {
                Some((_, Some(mask))) => lock(&self.record).hit(index, mask),
                Some((key, None)) => missed.push((index, key)),
                None => unknown.push(index),
            }
            pacer.step(segment.text.len()).await;
        }
        let mut misses = 0;
        if !missed.is_empty() {
            let mut fetched = cache.fetch(missed.iter().map(|&(_, key)| key)).await.into_iter();
            for (index, _) in missed {
                match fetched.next().flatten() {
                    Some(mask) => lock(&self.record).hit(index, mask),
                    None => {
                        misses += 1;
                        unknown.push(index);
                    }
                }
            }
            unknown.sort_unstable();
        }
        metrics::cache_looked_up(lock(&self.record).evidence.cache_hits.into(), misses);
        unknown
    }

    /// Scans these segments, but for history that another input is scanning already.
    async fn scan_or_share(&self, cache: &Cache, mut unknown: Vec<usize>) -> Result<(), Blocked> {
        let shareable: Vec<_> =
            unknown.iter().filter_map(|&index| Some((index, self.keys[index]?))).collect();
        if shareable.is_empty() {
            return self.scan(&unknown).await;
        }
        let (claim, taken) = cache.in_flight.claim(&shareable);
        unknown.retain(|index| taken.binary_search_by_key(index, |&(taken, _)| taken).is_err());
        let own = async {
            let _claim = claim;
            self.scan(&unknown).await
        };
        Box::pin(try_join(own, self.await_others(cache, taken))).await.map(drop)
    }

    /// What the others' scans do not put into the cache, for whatever reason, is scanned here.
    async fn await_others(
        &self,
        cache: &Cache,
        taken: Vec<(usize, CancellationToken)>,
    ) -> Result<(), Blocked> {
        let all_ended = async {
            for (_, ended) in &taken {
                ended.cancelled().await;
            }
        };
        let _ = timeout(self.guard.scanner.timeout / 2, all_ended).await;
        let mut unknown = Vec::new();
        for &(index, _) in &taken {
            match self.keys[index].and_then(|key| cache.get(&key)) {
                Some(mask) => lock(&self.record).hit(index, mask),
                None => unknown.push(index),
            }
        }
        self.scan(&unknown).await
    }

    /// Runs all scans for these segments side by side. A block cancels the rest.
    async fn scan(&self, wanted: &[usize]) -> Result<(), Blocked> {
        if wanted.is_empty() {
            return Ok(());
        }
        let plan = plan::plan(self.policy, self.input, wanted).await;
        let batch = match self.guard.scanner.batch(&plan.scans, &self.origin, &self.bill) {
            Ok(batch) => batch,
            Err(cause) => {
                lock(&self.record).failures.push(cause);
                return Ok(());
            }
        };
        lock(&self.record).heavy |= batch.heavy;
        let mut running = FuturesUnordered::new();
        for scan in &plan.scans {
            running.push(self.settle(&batch, scan));
        }
        let mut doubtful = HashSet::new();
        while let Some(unjudged) = running.next().await {
            doubtful.extend(unjudged?.into_iter().flat_map(Scan::pieces).flat_map(Piece::segments));
        }
        lock(&self.record).copy_to_twins(&plan, &mut doubtful);
        if let Some(cache) = &self.guard.cache {
            self.remember(cache, wanted, &doubtful).await;
        }
        Ok(())
    }

    /// Records one scan's verdict. Gives the scan back if it got no full one.
    async fn settle<'s>(
        &self,
        batch: &Batch<'_>,
        scan: &'s Scan<'s>,
    ) -> Result<Option<&'s Scan<'s>>, Blocked> {
        let verdict = match batch.scan(scan).await {
            Ok(verdict) => verdict,
            Err(cause) => {
                lock(&self.record).failures.push(cause);
                return Ok(Some(scan));
            }
        };
        let mut pass = verdict.pass(scan, self.policy.mask_on_block);
        if let Some(so_far) = pass.as_mut().filter(|pass| !pass.unmasked.is_empty()) {
            let rescans = so_far.unmasked.iter().map(|side| self.fetch_mask(batch, scan.profile, side));
            match try_join_all(rescans).await {
                Ok(marks) => so_far.marks.extend(marks.into_iter().flatten()),
                Err(Blocked) => pass = None,
            }
        }
        let mut record = lock(&self.record);
        record.note(&verdict, pass.is_none());
        for (index, range) in pass.ok_or(Blocked)?.marks {
            record.mask(index).push(range);
        }
        if verdict.degraded() {
            record.failures.push(Cause::Degraded);
            self.guard.scanner.report(Cause::Degraded, scan.profile);
        }
        Ok(verdict.degraded().then_some(scan))
    }

    /// AIRS found data to mask in this side of a tool event, but did not say where.
    async fn fetch_mask(
        &self,
        batch: &Batch<'_>,
        profile: &str,
        side: &Piece<'_>,
    ) -> Result<Vec<Mark>, Blocked> {
        let mut marks = Vec::new();
        for scan in plan::as_prompts(profile, side, &self.input.segments) {
            let verdict = batch.scan(&scan).await.map_err(|_| Blocked)?;
            lock(&self.record).note(&verdict, false);
            let pass = verdict.pass(&scan, self.policy.mask_on_block).filter(|_| !verdict.degraded());
            marks.extend(pass.ok_or(Blocked)?.marks);
        }
        if marks.is_empty() { Err(Blocked) } else { Ok(marks) }
    }

    async fn remember(&self, cache: &Cache, scanned: &[usize], doubtful: &HashSet<usize>) {
        let mut pacer = Pacer::default();
        for some in scanned.chunks(512) {
            let mut verdicts = Vec::new();
            for &index in some.iter().filter(|index| !doubtful.contains(index)) {
                verdicts.extend(self.cache_entry(cache, index));
                pacer.step(self.input.segments[index].text.len()).await;
            }
            if !verdicts.is_empty() {
                cache.store(verdicts);
            }
        }
    }

    /// A segment's verdict, filed under the form in which its text will be seen next.
    fn cache_entry(&self, cache: &Cache, index: usize) -> Option<(Key, Mask)> {
        let segment = &self.input.segments[index];
        let mut mask = lock(&self.record).masks.get(index).cloned().unwrap_or_default();
        segment::merge(&mut mask);
        let key = |kind, text: &str| cache.key(self.policy, kind, text);
        match (segment.age, self.input.phase) {
            (Age::Window, _) => None,
            // The client sends a reply back as it got it: masked, and as the assistant's words.
            (Age::Newest, Phase::Response) => {
                let kind = if segment.kind == Kind::Response { Kind::Assistant } else { segment.kind };
                let masked = (!mask.is_empty()).then(|| segment::overwrite(&segment.text, &mask));
                Some((key(kind, masked.as_ref().unwrap_or(&segment.text)), Mask::new()))
            }
            _ => Some((self.keys[index].unwrap_or_else(|| key(segment.kind, &segment.text)), mask)),
        }
    }

    /// Whether a caller could have brought the failures about while AIRS is healthy.
    async fn must_not_fail_open(&self, began: Instant) -> bool {
        let scanner = &self.guard.scanner;
        let fails_open = self.policy.on_scanner_error == Gate::Allow;
        let (provoked, heavy) = {
            let record = lock(&self.record);
            let provoked = record.failures.iter().any(|cause| match cause {
                Cause::Rejected | Cause::Unauthorized | Cause::TooMuchText => true,
                // One caller's flood of small requests looks the same as everyone's rush hour.
                Cause::QueueFull => fails_open || record.heavy,
                _ => false,
            });
            (provoked, record.heavy)
        };
        if provoked || !heavy {
            return provoked;
        }
        let profile = profile_for(self.policy, Kind::User);
        if !scanner.healthy_since(began) {
            scanner.check_health(profile, &self.origin, &self.bill).await;
        }
        let healthy = scanner.healthy_since(began);
        if healthy {
            scanner.report(Cause::TooMuchText, profile);
        }
        healthy
    }
}

impl Record {
    fn mask(&mut self, index: usize) -> &mut Mask {
        if self.masks.len() <= index {
            self.masks.resize_with(index + 1, Mask::new);
        }
        &mut self.masks[index]
    }

    fn hit(&mut self, index: usize, mask: Mask) {
        self.evidence.cache_hits += 1;
        if !mask.is_empty() {
            self.mask(index).extend(mask);
        }
    }

    fn copy_to_twins(&mut self, plan: &Plan, doubtful: &mut HashSet<usize>) {
        for &(twin, sent) in &plan.twins {
            if let Some(mask) = self.masks.get(sent).filter(|mask| !mask.is_empty()).cloned() {
                self.mask(twin).extend(mask);
            }
            if doubtful.contains(&sent) {
                doubtful.insert(twin);
            }
        }
    }

    fn note(&mut self, verdict: &Verdict, blocks: bool) {
        let Evidence { scan_ids, category, detectors, .. } = &mut self.evidence;
        let decides = blocks || gravity(verdict.category()) > gravity(*category);
        if decides {
            *category = verdict.category();
        }
        if let Some(id) = verdict.scan_id() {
            scan_ids.insert(if decides { 0 } else { scan_ids.len() }, id.to_owned());
            scan_ids.truncate(MOST_SCAN_IDS);
        }
        let room = MOST_DETECTORS.saturating_sub(detectors.len());
        detectors.extend(verdict.detectors().take(room).cloned());
    }
}
