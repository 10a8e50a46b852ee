//! What is reported of an exchange. `Decision` and its parts are generated from `proto/`.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use crate::refusal::Phase;

include!(concat!(env!("OUT_DIR"), "/airs_extproc.v1.rs"));

/// When an exchange began, and when it waited for verdicts.
#[derive(Debug)]
pub struct Timeline {
    pub began: SystemTime,
    pub waits: Vec<Wait>,
}

#[derive(Debug)]
pub struct Wait {
    pub phase: Phase,
    /// Counted from the exchange's start.
    pub span: Range<Duration>,
}

impl Decision {
    pub(crate) fn phases(&self) -> impl Iterator<Item = (Phase, &PhaseRecord)> {
        [(Phase::Prompt, &self.prompt), (Phase::Response, &self.response)]
            .into_iter()
            .filter_map(|(phase, record)| Some((phase, record.as_ref()?)))
    }
}

/// The generated types leave such fields out of their JSON.
fn is_empty<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
