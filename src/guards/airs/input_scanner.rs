//! Gets verdicts for some segments of an input: plans their scans, sends them, and follows up where one calls for it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::conclusion::{Conclusion, blocked_sides, conclude};
use super::failure::Cause;
use super::plan::{Packing, plan};
use super::results::{Block, Results, note_verdict, reason_of};
use super::scan::{Content, Context, Member, Scan, Side};
use super::scan_text::Piece;
use super::scanner::{Account, Batch, Scanner};
use super::tool_json::{self, Part};
use super::verdict::Verdict;
use crate::config::Policy;
use crate::guards::contract::{Evidence, GuardInput};
use crate::outcome::Edits;
use crate::segment::{Segment, clip};

/// What all of an input's scans may take beyond `airs.timeout`. Envoy is set to wait 10 s beyond it.
const EXTRA_TIME: Duration = Duration::from_secs(8);

pub struct InputScanner<'a> {
    pub scanner: &'a Scanner,
    pub account: Account<'a>,
    pub evidence: Mutex<Evidence>,
    /// Whether some batch was so large that it could fail while AIRS is healthy.
    pub was_heavy: AtomicBool,
    policy: &'a Policy,
    context: Context<'a>,
    deadline: Instant,
}

/// Why segments are scanned. A search's scans come out of its budget.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Their first verdict. A block cancels the other scans, unless it may be for a segment that is replaceable.
    First { replaceable: &'a [bool] },
    /// To learn only whether they are blocked.
    Trial { budget: &'a AtomicUsize },
    /// The verdict on what remains once blocked segments are replaced.
    Remainder { budget: &'a AtomicUsize },
}

impl<'a> InputScanner<'a> {
    pub fn new(scanner: &'a Scanner, policy: &'a Policy, input: &'a GuardInput) -> Self {
        Self {
            scanner,
            account: Account::new(&policy.app_name, &input.caller),
            evidence: Mutex::default(),
            was_heavy: false.into(),
            policy,
            context: Context {
                prompt: input.prompt.as_deref(),
                grounding: input.caller.grounding.as_deref(),
            },
            deadline: Instant::now() + scanner.timeout + EXTRA_TIME,
        }
    }

    /// The indexes of the members are in order.
    pub async fn scan(&self, members: &[Member<'_>], purpose: Purpose<'_>) -> Results {
        let mut results = self.round(members, purpose, false).await;
        if !results.to_rescan.is_empty() && !results.blocks.iter().any(|block| purpose.ends_at(block)) {
            Box::pin(self.rescan_masked(members, purpose, &mut results)).await;
        }
        results
    }

    async fn rescan_masked(&self, members: &[Member<'_>], purpose: Purpose<'_>, results: &mut Results) {
        let mut to_rescan = std::mem::take(&mut results.to_rescan);
        // A long segment lacks some of its masks if another of its scans was blocked or failed. After a block, it
        // is either refused or scanned again from the start.
        for index in results.blocks.iter().flat_map(|block| &block.scanned) {
            to_rescan.remove(index);
        }
        if !to_rescan.is_disjoint(&results.unjudged) {
            results.unjudged.extend(to_rescan);
            results.has_open_finding = true;
            return;
        }
        let to_mask = members.iter().filter(|(index, _)| to_rescan.contains(index));
        let masked: Vec<_> =
            to_mask.map(|&(index, segment)| (index, masked(segment, &results.edits(index)))).collect();
        let members: Vec<_> = masked.iter().map(|(index, segment)| (*index, segment)).collect();
        let second = self.round(&members, purpose, true).await;
        results.has_open_finding |= !second.failures.is_empty();
        results.merge(second);
    }

    /// Runs all scans for these segments side by side.
    async fn round(&self, members: &[Member<'_>], purpose: Purpose<'_>, is_masked: bool) -> Results {
        let mut results = Results::default();
        if members.is_empty() {
            return results;
        }
        let mut planned = plan(self.policy, members, self.context, purpose.packing()).await;
        if !self.scanner.has_room_for(planned.scans.len()) {
            // Under a small quota, events of their own would get an ordinary conversation refused.
            planned = plan(self.policy, members, self.context, Packing::Tight).await;
        }
        let admitted = purpose.spend(planned.scans.len());
        let batch = match admitted.and_then(|()| self.scanner.batch(&planned.scans, &self.account)) {
            Ok(batch) => batch,
            Err(cause) => {
                results.add_failure(cause, members.iter().map(|&(index, _)| index));
                return results;
            }
        };
        self.was_heavy.fetch_or(batch.is_heavy, Relaxed);
        let mut running = FuturesUnordered::new();
        for scan in &planned.scans {
            running.push(self.settle(&batch, scan, members, is_masked));
        }
        while let Some(of_scan) = running.next().await {
            let is_decided = of_scan.blocks.iter().any(|block| purpose.ends_at(block));
            results.merge(of_scan);
            if is_decided {
                break;
            }
        }
        results.copy_to_twins(&planned.twins);
        results
    }

    /// The results of one scan.
    async fn settle(
        &self,
        batch: &Batch<'_>,
        scan: &Scan<'_>,
        members: &[Member<'_>],
        is_masked: bool,
    ) -> Results {
        let mut results = Results::default();
        let (mut verdict, mut conclusion) = match self.send(batch, scan).await {
            Ok(answer) => answer,
            Err(cause) => {
                results.add_failure(cause, scan.segments());
                return results;
            }
        };
        if let Some(follow_up) = follow_up(scan, &conclusion, members) {
            match Box::pin(self.send(batch, &follow_up)).await {
                Ok((_, Conclusion::Outage(_))) => return open_finding(Cause::Degraded, scan),
                Err(cause) => return open_finding(cause, scan),
                Ok(answer) if conclusion == Conclusion::RescanWithoutContext => {
                    (verdict, conclusion) = answer
                }
                Ok((_, of_output)) => conclusion = conclusion.with_output_mask(of_output),
            }
        }
        match conclusion {
            Conclusion::Pass(masks) => results.add_masks(masks),
            Conclusion::Outage(masks) => {
                results.add_masks(masks);
                results.add_failure(Cause::Degraded, scan.segments());
            }
            Conclusion::RescanMasked(masks) if !is_masked => {
                results.add_masks(masks);
                results.to_rescan.extend(scan.segments());
            }
            // Nothing is scanned a third time.
            Conclusion::RescanMasked(_) | Conclusion::RescanWithoutContext | Conclusion::Block => {
                results.blocks.push(block(scan, &verdict));
            }
        }
        results
    }

    async fn send(&self, batch: &Batch<'_>, scan: &Scan<'_>) -> Result<(Verdict, Conclusion), Cause> {
        let timeout = self.scanner.timeout.min(self.deadline.saturating_duration_since(Instant::now()));
        let mut verdict = batch.scan(scan, timeout).await?;
        if scan.context().prompt.is_some() {
            verdict.leave_out_prompt();
        }
        note_verdict(&mut self.evidence.lock(), &verdict);
        let conclusion = conclude(&verdict, scan, self.policy.mask_on_block);
        if matches!(conclusion, Conclusion::Outage(_)) {
            self.scanner.report(Cause::Degraded, scan.profile);
        }
        Ok((verdict, conclusion))
    }
}

impl Purpose<'_> {
    fn packing(self) -> Packing {
        match self {
            Self::First { .. } | Self::Remainder { .. } => Packing::ByTool,
            Self::Trial { .. } => Packing::Tight,
        }
    }

    /// Whether this block makes the other scans pointless.
    fn ends_at(self, block: &Block) -> bool {
        match self {
            Self::First { replaceable } => !block.suspects.iter().any(|&index| replaceable[index]),
            Self::Trial { .. } => true,
            Self::Remainder { .. } => false,
        }
    }

    fn spend(self, scans: usize) -> Result<(), Cause> {
        let (Self::Trial { budget } | Self::Remainder { budget }) = self else { return Ok(()) };
        match budget.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(scans)) {
            Ok(_) => Ok(()),
            Err(_) => Err(Cause::TooMuchText),
        }
    }
}

/// The scan that a conclusion needs at once, if it needs one.
fn follow_up<'s>(scan: &Scan<'s>, conclusion: &Conclusion, members: &[Member<'s>]) -> Option<Scan<'s>> {
    let content = match conclusion {
        Conclusion::RescanWithoutContext => {
            Content::Response { text: scan.piece(Side::Response)?.clone(), context: Context::default() }
        }
        // AIRS is known to leave out the masked copy of an event's output, and to give that of its input.
        _ if conclusion.masks().is_some_and(|masks| masks.lacks_output_mask) => {
            let part = |(index, span)| {
                let position = members.binary_search_by_key(&index, |&(index, _)| index).ok()?;
                Some(Part { index, segment: members[position].1, span })
            };
            let stretches = scan.piece(Side::ToolOutput)?.stretches();
            let input = tool_json::arguments(&Vec::from_iter(stretches.into_iter().filter_map(part)));
            let name = if let Content::ToolCall { name, .. } = scan.content { name } else { "" };
            Content::ToolCall { name, input: Some(Piece::whole(input)), output: None }
        }
        _ => return None,
    };
    Some(Scan { profile: scan.profile, content })
}

fn open_finding(cause: Cause, scan: &Scan) -> Results {
    let mut results = Results::default();
    results.add_failure(cause, scan.segments());
    results.has_open_finding = true;
    results
}

fn block(scan: &Scan, verdict: &Verdict) -> Block {
    let scanned: BTreeSet<_> = scan.segments().collect();
    let flagged = blocked_sides(verdict).into_iter().filter_map(|side| scan.piece(side));
    let mut suspects: BTreeSet<_> = flagged.flat_map(Piece::segments).collect();
    if suspects.is_empty() {
        suspects.clone_from(&scanned);
    }
    Block { scanned, suspects, reason: reason_of(verdict) }
}

/// The segment with one `X` for each masked byte, so that positions in it hold for the original too.
fn masked(segment: &Segment, edits: &Edits) -> Segment {
    let mut masked = segment.clone();
    for range in edits.ranges() {
        masked.text.replace_range(range.clone(), &"X".repeat(range.len()));
        let bytes_in_strings =
            |literals: &Vec<_>| clip(literals, range.clone()).iter().map(|part| part.len()).sum::<usize>();
        // With anything but a string's content overwritten, the text is no longer JSON.
        masked.literals.take_if(|literals| bytes_in_strings(literals) < range.len());
    }
    masked
}
