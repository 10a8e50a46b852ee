//! OTLP spans: one for each exchange, and one under it for each wait for a verdict.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceState};
use opentelemetry::{Array, InstrumentationScope, KeyValue, Value};
use opentelemetry_otlp::{SpanExporter, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator, SpanData, SpanExporter as _};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, ClientTlsConfig};

use super::{Decision, Timeline, metrics};

const NAME: &str = env!("CARGO_PKG_NAME");
/// Past this many waiting spans, new ones are dropped and counted.
const CAPACITY: usize = 4096;
const BATCH: usize = 512;
const GATHER: Duration = Duration::from_millis(200);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static EXPORT: OnceLock<Export> = OnceLock::new();

struct Export {
    spans: mpsc::Sender<SpanData>,
    closing: CancellationToken,
    closed: CancellationToken,
}

pub fn start(endpoint: &str) -> anyhow::Result<()> {
    let exporter = exporter(endpoint).context("telemetry.otlp_endpoint")?;
    let (spans, queue) = mpsc::channel(CAPACITY);
    let export = EXPORT.get_or_init(|| Export {
        spans,
        closing: CancellationToken::new(),
        closed: CancellationToken::new(),
    });
    tokio::spawn(export.run(exporter, queue));
    Ok(())
}

pub fn record(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) {
    let Some(export) = EXPORT.get() else { return };
    for span in spans(decision, timeline, traceparent) {
        if export.spans.try_send(span).is_err() {
            metrics::dropped("span", 1);
        }
    }
}

pub async fn flush() {
    let Some(export) = EXPORT.get() else { return };
    export.closing.cancel();
    let _ = timeout(FLUSH_TIMEOUT, export.closed.cancelled()).await;
}

fn exporter(endpoint: &str) -> anyhow::Result<SpanExporter> {
    let mut channel =
        Channel::from_shared(endpoint.to_owned())?.timeout(EXPORT_TIMEOUT).connect_timeout(EXPORT_TIMEOUT);
    if channel.uri().scheme_str() == Some("https") {
        let mut system = rustls::RootCertStore::empty();
        system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        channel = channel.tls_config(ClientTlsConfig::new().trust_anchors(system.roots))?;
    }
    let mut exporter = SpanExporter::builder().with_tonic().with_channel(channel.connect_lazy()).build()?;
    let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| NAME.to_owned());
    exporter.set_resource(&Resource::builder().with_service_name(name).build());
    Ok(exporter)
}

impl Export {
    async fn run(&self, exporter: SpanExporter, mut queue: mpsc::Receiver<SpanData>) {
        let mut failing = false;
        loop {
            let mut batch = Vec::new();
            if self.closing.run_until_cancelled(queue.recv_many(&mut batch, BATCH)).await.is_none() {
                queue.close();
                if queue.recv_many(&mut batch, BATCH).await == 0 {
                    return self.closed.cancel();
                }
            }
            let count = batch.len();
            let result = exporter.export(batch).await;
            if let Err(error) = &result {
                metrics::dropped("span", count);
                if !failing {
                    tracing::warn!("can't send traces; check telemetry.otlp_endpoint: {error}");
                }
            }
            failing = result.is_err();
            if count < BATCH {
                self.closing.run_until_cancelled(sleep(GATHER)).await;
            }
        }
    }
}

/// No spans if the parent is not sampled; a trace of its own if there is no parent.
fn spans(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) -> Vec<SpanData> {
    let headers: HashMap<_, _> =
        traceparent.iter().map(|&value| ("traceparent".to_owned(), value.to_owned())).collect();
    let parent = TraceContextPropagator::new().extract(&headers).span().span_context().clone();
    if parent.is_valid() && !parent.is_sampled() {
        return Vec::new();
    }
    let ids = RandomIdGenerator::default();
    let trace = if parent.is_valid() { parent.trace_id() } else { ids.new_trace_id() };
    let span =
        |name: String, parent_span_id: SpanId, start_time: SystemTime, end_time: SystemTime| SpanData {
            span_context: SpanContext::new(
                trace,
                ids.new_span_id(),
                TraceFlags::SAMPLED,
                false,
                TraceState::NONE,
            ),
            parent_span_id,
            parent_span_is_remote: false,
            span_kind: SpanKind::Internal,
            name: name.into(),
            start_time,
            end_time,
            attributes: Vec::new(),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: Status::Unset,
            instrumentation_scope: InstrumentationScope::builder(NAME).build(),
        };
    let began = timeline.began;
    let took = Duration::try_from_secs_f64(decision.duration_ms / 1000.0).unwrap_or_default();
    let exchange = SpanData {
        parent_span_is_remote: parent.is_valid(),
        span_kind: SpanKind::Server,
        attributes: attributes(decision),
        // A block is the guard doing its job. Only a fault is an error.
        status: if decision.outcome == "refused" {
            Status::error(decision.code.clone())
        } else {
            Status::Unset
        },
        ..span("guard exchange".to_owned(), parent.span_id(), began, began + took)
    };
    let exchange_id = exchange.span_context.span_id();
    let waits = timeline.waits.iter().map(|wait| {
        span(
            format!("judge {}", wait.phase.as_str()),
            exchange_id,
            began + wait.span.start,
            began + wait.span.end,
        )
    });
    std::iter::once(exchange).chain(waits).collect()
}

fn attributes(decision: &Decision) -> Vec<KeyValue> {
    let words = [
        ("airs.request_id", &decision.request_id),
        ("airs.policy", &decision.policy),
        ("airs.mode", &decision.mode),
        ("airs.format", &decision.format),
        ("airs.outcome", &decision.outcome),
        ("airs.code", &decision.code),
    ];
    let words = words.into_iter().filter(|(_, word)| !word.is_empty());
    let mut attributes: Vec<_> = words.map(|(key, word)| KeyValue::new(key, word.clone())).collect();
    for (phase, record) in decision.phases() {
        let key = |name: &str| format!("airs.{}.{name}", phase.as_str());
        attributes.push(KeyValue::new(key("outcome"), record.outcome.clone()));
        attributes.push(KeyValue::new(key("scans"), i64::from(record.scans)));
        for (name, list) in [
            ("detectors", &record.detectors),
            ("scan_ids", &record.scan_ids),
            ("unscanned", &record.unscanned),
        ] {
            if !list.is_empty() {
                let list = Array::String(list.iter().cloned().map(Into::into).collect());
                attributes.push(KeyValue::new(key(name), Value::Array(list)));
            }
        }
    }
    attributes
}
