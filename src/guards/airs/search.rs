//! Finds the items that AIRS blocked a scan for, so that the rest of the conversation can go on without them.
//!
//! The suspects are laid out in a grid, and each row and column is scanned. Where a blocked row crosses a blocked
//! column there is a candidate. A candidate is at fault only if AIRS blocks it alone, and what remains passes only
//! if AIRS allows it as it will be forwarded. An allow from any other scan here counts for nothing.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::{join, join_all};

use super::cache_entry::Reason;
use super::failure::Cause;
use super::grid::Grid;
use super::input_scanner::{InputScanner, Purpose};
use super::items::{Item, Items};
use super::plan::Identity;
use super::results::{Block, Results};
use super::scan::Member;
use crate::guards::contract::GuardInput;
use crate::outcome::NOTICE;
use crate::segment::{Age, Kind, Segment};

/// The most scans that one search may send.
const BUDGET: usize = 100;
/// What an input with one bad item should stay within, its first scans included.
const SCANS_FOR_ONE_ITEM: usize = 40;
/// Up to this many suspects are each scanned alone, with no grid.
const FEW: usize = 8;
/// The most candidates that are scanned alone for an input that is refused in any case.
const MOST_TO_LOCATE: usize = 20;
/// What remains can be blocked in turn, if AIRS overlooked an item in its row or column.
const MOST_PASSES: usize = 2;

/// Segments that AIRS blocked with no other text beside them.
pub type Faults = BTreeMap<usize, Arc<Reason>>;

pub struct Search<'a> {
    pub faults: Faults,
    scanner: &'a InputScanner<'a>,
    input: &'a GuardInput,
    /// The segments that need a verdict. Others may have been in a scan as context.
    wanted: &'a [usize],
    replaceable: &'a [bool],
    budget: AtomicUsize,
}

/// Why the input must be refused.
pub enum Stop {
    /// The fault lies in a segment that can't be replaced, only in the joined text, or in too many items.
    Blocked(Block),
    Failed(Cause),
}

impl<'a> Search<'a> {
    pub fn new(
        scanner: &'a InputScanner<'a>,
        input: &'a GuardInput,
        wanted: &'a [usize],
        replaceable: &'a [bool],
    ) -> Self {
        Self { faults: Faults::new(), scanner, input, wanted, replaceable, budget: BUDGET.into() }
    }

    /// Explains every block in `results` by `faults`, and adds the results for what remains.
    pub async fn run(&mut self, results: &mut Results) -> Result<(), Stop> {
        for _ in 0..MOST_PASSES {
            let blocks = std::mem::take(&mut results.blocks);
            let remainder = match self.explain(&blocks).await {
                Err(Stop::Failed(Cause::TooMuchText)) => return Err(Stop::Blocked(blocks[0].clone())),
                explained => explained?,
            };
            results.merge(remainder);
            if results.blocks.is_empty() {
                return Ok(());
            }
        }
        Err(Stop::Blocked(results.blocks.swap_remove(0)))
    }

    /// Finds a fault for each of these blocks, and returns the results for what remains.
    async fn explain(&mut self, blocks: &[Block]) -> Result<Results, Stop> {
        let earlier: BTreeSet<_> = self.faults.keys().copied().collect();
        let unexplained = |faults: &Faults| -> Vec<&Block> {
            let is_new_fault = |index: &usize| faults.contains_key(index) && !earlier.contains(index);
            blocks.iter().filter(|block| !block.suspects.iter().any(is_new_fault)).collect()
        };
        let suspects = blocks.iter().flat_map(|block| &block.suspects).copied().collect();
        let items = Items::new(&self.input.segments, &suspects).await;
        for block in blocks {
            if let [item] = items.of(&block.suspects)[..] {
                self.add_fault(item, &block.reason);
            }
        }
        self.check_replaceable()?;
        let open = unexplained(&self.faults);
        if let Some(&block) =
            open.iter().find(|block| !block.suspects.iter().any(|&index| self.replaceable[index]))
        {
            return Err(self.locate(block, &items).await);
        }

        let suspects = open.iter().flat_map(|block| &block.suspects).filter(|index| !earlier.contains(index));
        let (mut candidates, are_all_at_fault) = self.candidates(items.of(suspects)).await?;
        let room = self.room();
        if candidates.len() >= room {
            // What is found here is remembered, so the client's next try has fewer items to search for.
            candidates.truncate(room);
            let verdicts = self.trials(&candidates).await;
            self.add_faults(&candidates, verdicts)?;
            return Err(Stop::Failed(Cause::TooMuchText));
        }
        // If it is clear what will be replaced, the remainder need not wait for the candidates' verdicts.
        let to_replace: BTreeSet<_> =
            candidates.iter().flatten().chain(self.faults.keys()).copied().collect();
        let is_clear = are_all_at_fault && to_replace.iter().all(|&index| self.replaceable[index]);
        let early =
            async { if is_clear { Some(self.scan_remainder(blocks, &to_replace).await) } else { None } };
        let (verdicts, early) = join(self.trials(&candidates), early).await;
        self.add_faults(&candidates, verdicts)?;
        if let Some(&block) = unexplained(&self.faults).first() {
            return Err(Stop::Blocked(block.clone()));
        }

        let replaced: BTreeSet<_> = self.faults.keys().copied().collect();
        let remainder = match early {
            Some(remainder) if replaced == to_replace => remainder,
            _ => self.scan_remainder(blocks, &replaced).await,
        };
        match remainder.failures.first() {
            Some(&cause) => Err(Stop::Failed(cause)),
            None => Ok(remainder),
        }
    }

    /// The input is refused in any case, but it can pay to know what is at fault. A new prompt that is known to be
    /// costs no search on the next turn.
    async fn locate(&mut self, block: &Block, items: &Items) -> Stop {
        let is_new_prompt = |&&index: &&usize| {
            let segment = &self.input.segments[index];
            segment.kind == Kind::User && segment.age == Age::Newest
        };
        let mut candidates: Vec<Item> = if self.input.caller.locates_blocks {
            self.candidates(items.of(&block.suspects)).await.map(|(items, _)| items).unwrap_or_default()
        } else {
            items
                .of(block.suspects.iter().filter(is_new_prompt))
                .into_iter()
                .rev()
                .take(FEW)
                .cloned()
                .collect()
        };
        // One is enough, and the first blocked row of a grid has one.
        candidates.truncate(MOST_TO_LOCATE);
        let verdicts = self.trials(&candidates).await;
        match self.add_faults(&candidates, verdicts) {
            Err(Stop::Blocked(located)) => Stop::Blocked(located),
            Err(Stop::Failed(_)) | Ok(()) => Stop::Blocked(block.clone()),
        }
    }

    /// The items to scan alone, and whether each of them must be at fault.
    async fn candidates(&self, suspects: Vec<&Item>) -> Result<(Vec<Item>, bool), Stop> {
        // Each of these goes to AIRS in another form, so a row of them all would take three scans.
        let (mut messages, mut calls, mut definitions) = (Vec::new(), Vec::new(), Vec::new());
        for item in suspects.into_iter().cloned() {
            match self.input.segments[item[0]].kind {
                Kind::ToolCall | Kind::ToolResult => calls.push(item),
                Kind::ToolDefinition => definitions.push(item),
                _ => messages.push(item),
            }
        }
        let (mut candidates, mut are_all_at_fault) = (Vec::new(), true);
        for narrowed in join_all([messages, calls, definitions].map(|items| self.narrow(items))).await {
            let (items, are_at_fault) = narrowed?;
            candidates.extend(items);
            are_all_at_fault &= are_at_fault;
        }
        Ok((candidates, are_all_at_fault))
    }

    async fn narrow(&self, items: Vec<Item>) -> Result<(Vec<Item>, bool), Stop> {
        if items.len() <= FEW {
            let is_certain = items.len() <= 1;
            return Ok((items, is_certain));
        }
        // Two more scans follow: the candidate's and the remainder's.
        let spent = self.scanner.account.scans.load(Relaxed) as usize;
        let room = self.room();
        let grid = Grid::new(items.len(), SCANS_FOR_ONE_ITEM.saturating_sub(spent + 2).min(room));
        if grid.lines().len() > room {
            return Err(Stop::Failed(Cause::TooMuchText));
        }
        let segments_of = |line: &Vec<usize>| line.iter().flat_map(|&cell| &items[cell]).copied().collect();
        let lines: Vec<Item> = grid.lines().iter().map(segments_of).collect();
        let mut is_blocked = Vec::new();
        for verdict in self.trials(&lines).await {
            is_blocked.push(verdict.map_err(Stop::Failed)?.is_some());
        }
        let crossings = grid.crossings(&is_blocked);
        Ok((crossings.cells.iter().map(|&cell| items[cell].clone()).collect(), crossings.are_all_at_fault))
    }

    /// How many scans the next round may have, by the budget and by the quota.
    fn room(&self) -> usize {
        let budget = self.budget.load(Relaxed);
        (1..=budget).rfind(|&scans| self.scanner.scanner.has_room_for(scans)).unwrap_or(0)
    }

    /// Scans these sets of segments side by side. Each gets the reason for its block, or none if it is allowed.
    async fn trials(&self, sets: &[Vec<usize>]) -> Vec<Result<Option<Arc<Reason>>, Cause>> {
        let mut trials = Vec::new();
        for set in sets {
            trials.push(self.trial(set));
        }
        join_all(trials).await
    }

    async fn trial(&self, set: &[usize]) -> Result<Option<Arc<Reason>>, Cause> {
        let mut members: Vec<Member> =
            set.iter().map(|&index| (index, &self.input.segments[index])).collect();
        members.sort_unstable_by_key(|&(index, _)| index);
        let results = self.scanner.scan(&members, Purpose::Trial { budget: &self.budget }).await;
        match (results.blocks.first(), results.failures.first()) {
            (Some(block), _) => Ok(Some(Arc::clone(&block.reason))),
            (None, Some(&cause)) => Err(cause),
            (None, None) => Ok(None),
        }
    }

    /// Scans the text of these blocks as it will be forwarded.
    async fn scan_remainder(&self, blocks: &[Block], replaced: &BTreeSet<usize>) -> Results {
        let is_message =
            |&index: &usize| matches!(Identity::of(&self.input.segments[index]), Identity::Prompt(_));
        let needs_verdict =
            |index: &usize| !replaced.contains(index) && self.wanted.binary_search(index).is_ok();
        let mut indexes = BTreeSet::<usize>::new();
        for block in blocks.iter().filter(|block| block.scanned.iter().any(needs_verdict)) {
            indexes.extend(&block.scanned);
        }
        // Taking a long message out brings others together that were in different pieces.
        let messages: Vec<_> = self.wanted.iter().copied().filter(is_message).collect();
        if blocks.iter().flat_map(|block| &block.scanned).any(is_message)
            && messages.iter().any(needs_verdict)
        {
            indexes.extend(messages);
        }
        let stand_ins: HashMap<_, _> = indexes
            .intersection(replaced)
            .filter_map(|&index| Some((index, stand_in(&self.input.segments[index])?)))
            .collect();
        let mut members: Vec<Member> = Vec::new();
        for index in indexes {
            if !replaced.contains(&index) {
                members.push((index, &self.input.segments[index]));
            } else if let Some(stand_in) = stand_ins.get(&index) {
                members.push((index, stand_in));
            }
        }
        self.scanner.scan(&members, Purpose::Remainder { budget: &self.budget }).await
    }

    /// Keeps what the trials of these items found, even if some of them failed.
    fn add_faults(
        &mut self,
        items: &[Item],
        verdicts: Vec<Result<Option<Arc<Reason>>, Cause>>,
    ) -> Result<(), Stop> {
        let mut failure = None;
        for (item, verdict) in items.iter().zip(verdicts) {
            match verdict {
                Ok(Some(reason)) => self.add_fault(item, &reason),
                Ok(None) => {}
                Err(cause) => failure = Some(cause),
            }
        }
        self.check_replaceable()?;
        failure.map_or(Ok(()), |cause| Err(Stop::Failed(cause)))
    }

    fn add_fault(&mut self, item: &Item, reason: &Arc<Reason>) {
        for &index in item {
            self.faults.entry(index).or_insert_with(|| Arc::clone(reason));
        }
    }

    fn check_replaceable(&self) -> Result<(), Stop> {
        let suspects: BTreeSet<_> =
            self.faults.keys().copied().filter(|&index| !self.replaceable[index]).collect();
        let Some(first) = suspects.first() else { return Ok(()) };
        let reason = Arc::clone(&self.faults[first]);
        Err(Stop::Blocked(Block { scanned: suspects.clone(), suspects, reason }))
    }
}

/// What is forwarded in place of a blocked segment. A definition is left out.
fn stand_in(segment: &Segment) -> Option<Segment> {
    let text = match segment.kind {
        Kind::ToolDefinition => return None,
        Kind::ToolCall => "{}",
        _ => NOTICE,
    };
    Some(Segment { text: text.to_owned(), tool: segment.tool.clone(), literals: None, ..*segment })
}
