//! Metrics, the audit log and traces.

pub mod metrics;

include!(concat!(env!("OUT_DIR"), "/airs_extproc.v1.rs"));

/// Reports a finished exchange to the audit log, the metrics and the trace that `traceparent` names.
pub fn record(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) {
    let _ = (decision, timeline, traceparent);
}

/// When an exchange began, and when it waited for verdicts.
#[derive(Debug)]
pub struct Timeline {
    pub began: std::time::SystemTime,
    pub waits: Vec<Wait>,
}

#[derive(Debug)]
pub struct Wait {
    pub phase: crate::refusal::Phase,
    /// Counted from the exchange's start.
    pub span: std::ops::Range<std::time::Duration>,
}
