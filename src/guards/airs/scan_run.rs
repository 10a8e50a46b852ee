//! One input, from the cache lookup to its outcomes.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::try_join;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::cache::Cache;
use super::cache_entry::{Entry, Reason};
use super::failure::Cause;
use super::in_flight::Awaited;
use super::input_cache::{InputCache, Lookup};
use super::input_scanner::{InputScanner, Purpose};
use super::results::{Results, note_block};
use super::scan::{Member, profile_for, tool_group};
use super::scanner::Scanner;
use super::search::{Faults, Search, Stop};
use crate::config::{Gate, OnBlockedContext, Policy};
use crate::guards::contract::{Evidence, GuardInput};
use crate::outcome::Outcome;
use crate::refusal::Code;
use crate::segment::{Age, Kind, Segment};

/// A longer call does not go along with its result once it is known.
const LONGEST_KNOWN_CALL: usize = 25_000;

/// How a run ends. Segments past the end of a list of outcomes pass.
#[derive(Debug, PartialEq)]
pub enum Ending {
    Judged(Vec<Outcome>),
    /// Some scan got no verdict, and `on_scanner_error` decides. These are the outcomes of the other scans.
    Outage(Vec<Outcome>),
    /// The input is more than AIRS can judge in time, which never fails open.
    TooMuchText,
    Refused(Code),
}

pub struct ScanRun<'a> {
    scanner: InputScanner<'a>,
    cache: Option<&'a Cache>,
    policy: &'a Policy,
    input: &'a GuardInput,
    replaceable: Vec<bool>,
    progress: Mutex<Progress>,
}

/// What the cache and the scans have shown so far.
#[derive(Default)]
struct Progress {
    outcomes: Vec<Outcome>,
    failures: Vec<Cause>,
    has_open_finding: bool,
}

impl<'a> ScanRun<'a> {
    pub fn new(
        scanner: &'a Scanner,
        cache: Option<&'a Cache>,
        policy: &'a Policy,
        input: &'a GuardInput,
    ) -> Self {
        let scanner = InputScanner::new(scanner, policy, input);
        Self {
            scanner,
            cache,
            policy,
            input,
            replaceable: input.replaceable(policy),
            progress: Mutex::default(),
        }
    }

    pub async fn run(self) -> (Ending, Evidence) {
        let began = Instant::now();
        let scanned = match self.cache {
            Some(cache) => self.scan_unknown(&InputCache::new(cache, self.policy, self.input).await).await,
            None => self.scan(&Vec::from_iter(0..self.input.segments.len()), None).await,
        };
        let progress = std::mem::take(&mut *self.progress.lock());
        let ending = match scanned {
            Err(code) => Ending::Refused(code),
            Ok(()) if progress.failures.is_empty() => Ending::Judged(progress.outcomes),
            Ok(()) => Box::pin(self.after_failures(progress, began)).await,
        };
        let evidence = Evidence {
            scans: self.scanner.account.scans.load(Relaxed),
            billed_characters: self.scanner.account.billed_characters.load(Relaxed),
            ..self.scanner.evidence.into_inner()
        };
        (ending, evidence)
    }

    /// Scans what the cache does not know, except for history that another input is scanning already.
    async fn scan_unknown(&self, cache: &InputCache<'_>) -> Result<(), Code> {
        let Lookup { known, mut unknown, shareable } = cache.look_up().await;
        self.take_from_cache(known)?;
        if shareable.is_empty() || self.input.caller.has_no_history {
            return self.scan(&unknown, Some(cache)).await;
        }
        let (claim, awaited) = cache.cache.in_flight.claim(&shareable);
        unknown.retain(|index| awaited.binary_search_by_key(index, |awaited| awaited.index).is_err());
        let own = async {
            let _claim = claim;
            self.scan(&unknown, Some(cache)).await
        };
        Box::pin(try_join(own, self.await_others(cache, awaited))).await?;
        Ok(())
    }

    /// What the others' scans do not put into the cache, for whatever reason, is scanned here.
    async fn await_others(&self, cache: &InputCache<'_>, awaited: Vec<Awaited>) -> Result<(), Code> {
        let all_ended = async {
            for Awaited { ended, .. } in &awaited {
                ended.cancelled().await;
            }
        };
        let _ = timeout(self.scanner.scanner.timeout / 2, all_ended).await;
        let lookup = cache.look_up_again(awaited.iter().map(|awaited| (awaited.index, awaited.key)));
        self.take_from_cache(lookup.known)?;
        self.scan(&lookup.unknown, Some(cache)).await
    }

    fn take_from_cache(&self, known: Vec<(usize, Entry)>) -> Result<(), Code> {
        self.scanner.evidence.lock().cache_hits += known.len() as u32;
        let mut faults = Faults::new();
        for (index, entry) in known {
            match entry {
                Entry::Allow(edits) => self.add_outcome(index, Outcome::of(edits)),
                Entry::Block(reason) => drop(faults.insert(index, reason)),
            }
        }
        self.scanner.evidence.lock().remembered_blocks.extend(faults.keys());
        let refused: BTreeSet<_> = faults.keys().copied().filter(|&index| !self.replaceable[index]).collect();
        if let Some(first) = refused.first() {
            return Err(self.refuse(&refused, &faults[first]));
        }
        self.replace(&faults);
        Ok(())
    }

    async fn scan(&self, wanted: &[usize], cache: Option<&InputCache<'_>>) -> Result<(), Code> {
        if wanted.is_empty() {
            return Ok(());
        }
        let members = self.with_context(wanted);
        let mut results =
            self.scanner.scan(&members, Purpose::First { replaceable: &self.replaceable }).await;
        let mut faults = Faults::new();
        if let Some(block) = results.blocks.first() {
            if self.policy.on_blocked_context == OnBlockedContext::Refuse && !self.input.caller.locates_blocks
            {
                return Err(self.refuse(&block.suspects, &block.reason));
            }
            faults = Box::pin(self.search(wanted, &mut results, cache)).await?;
            self.replace(&faults);
        }

        let mut allowed = Vec::new();
        for &(index, _) in members.iter().filter(|(index, _)| !faults.contains_key(index)) {
            let edits = results.edits(index);
            if wanted.binary_search(&index).is_ok() && !results.unjudged.contains(&index) {
                allowed.push((index, Entry::Allow(edits.clone())));
            }
            self.add_outcome(index, Outcome::of(edits));
        }
        if let Some(cache) = cache {
            cache.remember(allowed).await;
        }
        let mut progress = self.progress.lock();
        progress.failures.extend(results.failures);
        progress.has_open_finding |= results.has_open_finding;
        Ok(())
    }

    /// The segments to replace. They are remembered even if the input is refused in the end.
    async fn search(
        &self,
        wanted: &[usize],
        results: &mut Results,
        cache: Option<&InputCache<'_>>,
    ) -> Result<Faults, Code> {
        let mut search = Search::new(&self.scanner, self.input, wanted, &self.replaceable);
        let searched = search.run(results).await;
        if let Some(cache) = cache {
            let blocks = search.faults.iter().map(|(&index, reason)| (index, Entry::Block(reason.clone())));
            cache.remember(blocks.collect()).await;
        }
        match searched {
            Ok(()) => Ok(search.faults),
            Err(Stop::Blocked(block)) => Err(self.refuse(&block.suspects, &block.reason)),
            Err(Stop::Failed(cause)) if cause.is_rejection() => Err(Code::ScannerRejected),
            // Some of the text is known to be blocked, so this never fails open.
            Err(Stop::Failed(_)) => Err(Code::ScannerUnavailable),
        }
    }

    /// Adds what gives the wanted segments their meaning: a new result's call, and the rest of a definition.
    fn with_context(&self, wanted: &[usize]) -> Vec<Member<'a>> {
        let segments = &self.input.segments;
        let kind_needed_by = |segment: &Segment| match (segment.kind, segment.age) {
            (Kind::ToolDefinition, _) => Some((Kind::ToolDefinition, tool_group(segment)?)),
            (Kind::ToolResult, Age::Newest) => Some((Kind::ToolCall, tool_group(segment)?)),
            _ => None,
        };
        let needed: HashSet<_> =
            wanted.iter().filter_map(|&index| kind_needed_by(&segments[index])).collect();
        let outcomes = &self.progress.lock().outcomes;
        let is_context = |&(index, segment): &Member| {
            tool_group(segment).is_some_and(|group| needed.contains(&(segment.kind, group)))
                && (segment.kind != Kind::ToolCall || segment.text.len() <= LONGEST_KNOWN_CALL)
                && outcomes.get(index) != Some(&Outcome::Block)
        };
        let is_member = |member: &Member| {
            !member.1.text.is_empty() && (wanted.binary_search(&member.0).is_ok() || is_context(member))
        };
        segments.iter().enumerate().filter(is_member).collect()
    }

    fn add_outcome(&self, index: usize, outcome: Outcome) {
        if outcome == Outcome::Pass {
            return;
        }
        let outcomes = &mut self.progress.lock().outcomes;
        if outcomes.len() <= index {
            outcomes.resize(index + 1, Outcome::Pass);
        }
        outcomes[index].combine(outcome);
    }

    fn replace(&self, faults: &Faults) {
        for (&index, reason) in faults {
            note_block(&mut self.scanner.evidence.lock(), reason);
            self.add_outcome(index, Outcome::Block);
        }
    }

    fn refuse(&self, suspects: &BTreeSet<usize>, reason: &Reason) -> Code {
        let mut evidence = self.scanner.evidence.lock();
        note_block(&mut evidence, reason);
        evidence.suspects = suspects.iter().copied().collect();
        self.input.phase.blocked()
    }

    /// Only an outage may fail open, and not what a caller could bring about while AIRS is healthy.
    async fn after_failures(&self, progress: Progress, began: Instant) -> Ending {
        if progress.failures.contains(&Cause::TooMuchText) {
            return Ending::TooMuchText;
        }
        if progress.failures.iter().any(|cause| cause.is_rejection()) {
            return Ending::Refused(Code::ScannerRejected);
        }
        if progress.has_open_finding {
            return Ending::Refused(Code::ScannerUnavailable);
        }
        if self.policy.on_scanner_error == Gate::Allow {
            // One caller's flood of small requests looks the same as everyone's rush hour.
            if progress.failures.contains(&Cause::QueueFull) {
                return Ending::Refused(Code::ScannerRejected);
            }
            if self.was_too_heavy(began).await {
                return Ending::TooMuchText;
            }
        }
        Ending::Outage(progress.outcomes)
    }

    /// Whether the input is large, and AIRS has judged other text while the input's own scans failed.
    async fn was_too_heavy(&self, began: Instant) -> bool {
        let InputScanner { scanner, account, was_heavy, .. } = &self.scanner;
        if !was_heavy.load(Relaxed) {
            return false;
        }
        let profile = profile_for(self.policy, Kind::User);
        if !scanner.healthy_since(began) {
            scanner.check_health(profile, account).await;
        }
        let is_healthy = scanner.healthy_since(began);
        if is_healthy {
            scanner.report(Cause::TooMuchText, profile);
        }
        is_healthy
    }
}
