//! Metrics, the audit log and traces.

mod decision;
pub mod logs;
pub mod metrics;
mod sink;
mod span_export;
mod traces;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Context;

use crate::config::Telemetry;
pub use decision::*;
use sink::Sink;

static AUDIT_LOG: LazyLock<Sink> = LazyLock::new(|| Sink::start("audit", std::io::stdout()));
static AUDIT_LOG_ON: AtomicBool = AtomicBool::new(false);

pub fn start(settings: &Telemetry) -> anyhow::Result<()> {
    set_audit_log(settings.audit_log);
    if let Some(endpoint) = &settings.otlp_endpoint {
        span_export::start(endpoint).context("telemetry.otlp_endpoint")?;
    }
    Ok(())
}

pub fn set_audit_log(on: bool) {
    AUDIT_LOG_ON.store(on, Relaxed);
}

/// Reports a finished exchange to the audit log, the metrics and the trace that `traceparent` names.
pub fn record(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) {
    metrics::decided(decision);
    if let Some(queue) = span_export::queue() {
        for span in traces::spans(decision, timeline, traceparent) {
            queue.push(span);
        }
    }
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
    let spans = tokio::task::spawn_blocking(span_export::flush);
    let _ = tokio::join!(audit, spans);
}
