//! Tells a refused prompt that has come again, with a newer one behind it, from a prompt in several parts.
//!
//! Claude Code sends both as blocks of one message, so only the memory of the refusal tells them apart.

use std::sync::LazyLock;
use std::time::Duration;

use super::contract::{GuardInput, GuardResult};
use crate::outcome::Outcome;
use crate::refusal::Phase;
use crate::segment::{Age, Kind, Segment};

const MOST_ENTRIES: u64 = 40_000;
const MOST_PARTS: usize = 16;

/// Keyed hashes of each refused text, alone and with the client and the last part of each prompt that it was in.
static REFUSED: LazyLock<moka::sync::Cache<blake3::Hash, ()>> = LazyLock::new(|| {
    moka::sync::Cache::builder().max_capacity(MOST_ENTRIES).time_to_idle(Duration::from_hours(24)).build()
});
static KEY: LazyLock<[u8; 32]> =
    LazyLock::new(|| blake3::derive_key("airs-extproc refused prompts", uuid::Uuid::new_v4().as_bytes()));

/// Notes the blocked parts of the newest prompt. Afterwards `remembered_blocks` has such a part only if its prompt
/// was refused before and has grown since, on this replica or, as far as a guard knows, on another.
pub fn note(input: &GuardInput, result: &mut GuardResult) {
    let is_prompt = |segment: &Segment| segment.kind == Kind::User && segment.age == Age::Newest;
    let is_ending = |segment: &Segment| is_prompt(segment) && segment.prose;
    let (Phase::Prompt, Some(newest)) = (input.phase, input.segments.iter().rposition(is_ending)) else {
        return;
    };
    let blocked: Vec<usize> = match &result.ruling {
        Ok(outcomes) => {
            (0..input.segments.len()).filter(|&index| *outcomes.of(index) == Outcome::Block).collect()
        }
        Err(refusal) if refusal.code.is_verdict() => result.evidence.suspects.clone(),
        Err(_) => Vec::new(),
    };
    let parts = blocked.into_iter().rev().filter(|&index| input.segments.get(index).is_some_and(is_prompt));
    for index in parts.take(MOST_PARTS) {
        let text = hash(input.caller.policy_name.as_bytes(), &input.segments[index]);
        let of_client = [&text.as_bytes()[..], &input.caller.client().to_le_bytes()].concat();
        if !REFUSED.entry(text).or_insert(()).is_fresh() {
            result.evidence.remembered_blocks.retain(|&remembered| remembered != index);
            let earlier_parts =
                input.segments[index.min(newest)..newest].iter().filter(|part| is_ending(part));
            if earlier_parts.take(MOST_PARTS).any(|ending| REFUSED.get(&hash(&of_client, ending)).is_some()) {
                result.evidence.remembered_blocks.push(index);
            }
        }
        REFUSED.insert(hash(&of_client, &input.segments[newest]), ());
    }
}

/// A client may add a line break to a prompt when it puts the next one behind it.
fn hash(scope: &[u8], segment: &Segment) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new_keyed(&KEY);
    hasher.update(scope).update(b"\n").update(segment.text.trim().as_bytes()).finalize()
}
