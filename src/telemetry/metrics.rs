//! Prometheus metrics. No label comes from client text.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::RwLock;
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use super::Decision;
pub use crate::config::detectors::DETECTORS;
use crate::config::detectors::built_in_detectors;
use crate::config::is_policy_name;

const SCAN_SECONDS: [f64; 12] = [0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.5, 5.0, 10.0];

static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

/// The names of custom patterns. They come from configs, so they are few.
static CUSTOM_DETECTORS: RwLock<BTreeSet<String>> = RwLock::new(BTreeSet::new());

type Counters<const LABELS: usize> = Family<[(&'static str, Cow<'static, str>); LABELS], Counter>;

struct Metrics {
    decisions: Counters<5>,
    detections: Counters<3>,
    unscanned: Counters<3>,
    scan_duration: Histogram,
    scans: Counter,
    scan_errors: Counters<1>,
    billed_characters: Counter,
    cache_lookups: Counters<1>,
    queued_scans: Gauge,
    circuit_open: Gauge,
    redis_errors: Counter,
    held_bytes: Gauge,
    open_exchanges: Gauge,
    config_ok: Gauge,
    telemetry_dropped: Counters<1>,
    registry: Registry,
}

impl Metrics {
    fn new() -> Self {
        let mut registry = Registry::with_prefix("airs_extproc");
        let all = &mut registry;
        let scan_duration = Histogram::new(SCAN_SECONDS);
        all.register("scan_duration_seconds", "Time that a call to AIRS took", scan_duration.clone());
        Self {
            decisions: add(all, "decisions", "Prompts and responses, by what happened to them"),
            detections: add(all, "detections", "Prompts and responses in which a detector fired"),
            unscanned: add(all, "unscanned", "Prompts and responses of which a part passed with no verdict"),
            scan_duration,
            scans: add(all, "scans", "Calls to AIRS, retries included"),
            scan_errors: add(
                all,
                "scan_errors",
                "Calls to AIRS that failed, and scans that could not be sent",
            ),
            billed_characters: add(all, "billed_characters", "Characters that AIRS has scanned"),
            cache_lookups: add(all, "cache_lookups", "Lookups in the verdict cache"),
            queued_scans: add(all, "queued_scans", "Scans that wait for the tenant's quota"),
            circuit_open: add(all, "circuit_open", "1 while scans fail at once because AIRS is down"),
            redis_errors: add(all, "redis_errors", "Redis commands that failed"),
            held_bytes: add(all, "held_bytes", "Memory that exchanges hold, out of limits.total_held_bytes"),
            open_exchanges: add(all, "open_exchanges", "Exchanges that are running"),
            config_ok: add(
                all,
                "config_ok",
                "0 if the last reload failed, so that an older config is in use",
            ),
            telemetry_dropped: add(
                all,
                "telemetry_dropped",
                "Audit lines, log lines and spans that were lost",
            ),
            registry,
        }
    }
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

/// All metrics in Prometheus's text format.
pub fn render(held_bytes: usize, open_exchanges: usize) -> String {
    METRICS.held_bytes.set(held_bytes.try_into().unwrap_or(i64::MAX));
    METRICS.open_exchanges.set(open_exchanges.try_into().unwrap_or(i64::MAX));
    let mut text = String::new();
    // Writing to a string can't fail.
    let _ = prometheus_text::encode(&mut text, &METRICS.registry);
    text
}

pub(super) fn decided(decision: &Decision) {
    let policy = || ("policy", word(&decision.policy));
    for (phase, record) in decision.phases() {
        let phase = || ("phase", phase.as_str().into());
        let (mode, outcome, code) = (word(&decision.mode), word(&record.outcome), word(&record.code));
        let labels = [policy(), ("mode", mode), phase(), ("outcome", outcome), ("code", code)];
        METRICS.decisions.get_or_create(&labels).inc();
        for detector in &record.detectors {
            METRICS
                .detections
                .get_or_create(&[policy(), phase(), ("detector", detector_label(detector))])
                .inc();
        }
        for reason in &record.unscanned {
            METRICS.unscanned.get_or_create(&[policy(), phase(), ("reason", word(reason))]).inc();
        }
    }
}

/// Lets a custom pattern be counted under its own name.
pub(crate) fn add_detector(name: &str) {
    CUSTOM_DETECTORS.write().insert(name.to_owned());
}

fn detector_label(detector: &str) -> Cow<'static, str> {
    match built_in_detectors().find(|&known| known == detector) {
        Some(known) => known.into(),
        None if CUSTOM_DETECTORS.read().contains(detector) => detector.to_owned().into(),
        None => "other".into(),
    }
}

/// Counts one HTTP call to AIRS. `error` is a fixed word such as `timeout` or `rate_limited`.
pub fn scan_sent(took: Duration, billed_characters: u64, error: Option<&'static str>) {
    METRICS.scans.inc();
    METRICS.scan_duration.observe(took.as_secs_f64());
    METRICS.billed_characters.inc_by(billed_characters);
    if let Some(cause) = error {
        count(&METRICS.scan_errors, "cause", cause, 1);
    }
}

/// Counts a scan that failed without a call, for a cause such as `circuit_open` or `queue_full`.
pub fn scan_not_sent(cause: &'static str) {
    count(&METRICS.scan_errors, "cause", cause, 1);
}

pub fn cache_looked_up(hits: u64, misses: u64) {
    count(&METRICS.cache_lookups, "result", "hit", hits);
    count(&METRICS.cache_lookups, "result", "miss", misses);
}

pub fn set_circuit_open(open: bool) {
    METRICS.circuit_open.set(open.into());
}

/// Moves the gauge of scans that wait for the quota.
pub fn add_queued_scans(change: i64) {
    METRICS.queued_scans.inc_by(change);
}

pub fn redis_failed() {
    METRICS.redis_errors.inc();
}

pub fn set_config_ok(ok: bool) {
    METRICS.config_ok.set(ok.into());
}

pub(super) fn dropped(kind: &'static str, items: usize) {
    count(&METRICS.telemetry_dropped, "kind", kind, items as u64);
}

fn count(counters: &Counters<1>, label: &'static str, value: &'static str, by: u64) {
    counters.get_or_create(&[(label, value.into())]).inc_by(by);
}

/// A label's value, which needs no escaping.
fn word(text: &str) -> Cow<'static, str> {
    if text.is_empty() || is_policy_name(text) { text.to_owned().into() } else { "other".into() }
}
