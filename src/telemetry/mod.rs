//! Metrics, the audit log and traces.

pub mod logs;
pub mod metrics;
mod sink;
mod traces;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::config::Telemetry;
use sink::Sink;

include!(concat!(env!("OUT_DIR"), "/airs_extproc.v1.rs"));

static AUDIT_LOG: LazyLock<Sink> = LazyLock::new(|| Sink::start("audit", std::io::stdout()));
static AUDIT_LOG_ON: AtomicBool = AtomicBool::new(false);

pub fn start(settings: &Telemetry) -> anyhow::Result<()> {
    set_audit_log(settings.audit_log);
    settings.otlp_endpoint.as_deref().map_or(Ok(()), traces::start)
}

pub fn set_audit_log(on: bool) {
    AUDIT_LOG_ON.store(on, Relaxed);
}

/// Reports a finished exchange to the audit log, the metrics and the trace that `traceparent` names.
pub fn record(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) {
    metrics::decided(decision);
    traces::record(decision, timeline, traceparent);
    if AUDIT_LOG_ON.load(Relaxed) {
        let mut line = Vec::with_capacity(640);
        if serde_json::to_writer(&mut line, decision).is_ok() {
            line.push(b'\n');
            AUDIT_LOG.push(&line);
        }
    }
}

/// Sends what is still queued, giving up on a reader or a collector that doesn't take it.
pub async fn flush() {
    let audit = tokio::task::spawn_blocking(|| AUDIT_LOG.flush());
    traces::flush().await;
    let _ = audit.await;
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

impl Decision {
    fn phases(&self) -> impl Iterator<Item = (crate::refusal::Phase, &PhaseRecord)> {
        use crate::refusal::Phase::{Prompt, Response};
        [(Prompt, &self.prompt), (Response, &self.response)]
            .into_iter()
            .filter_map(|(phase, record)| Some((phase, record.as_ref()?)))
    }
}

/// The generated types leave such fields out of their JSON.
fn is_empty<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
