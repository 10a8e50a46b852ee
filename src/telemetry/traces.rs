//! OTLP spans: one for each exchange, and one under it for each wait for a verdict.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceState};
use opentelemetry::{Array, InstrumentationScope, KeyValue, Value};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator, SpanData};

use super::decision::{Decision, Timeline};

const NAME: &str = env!("CARGO_PKG_NAME");

/// There are no spans if the parent is not sampled. An exchange with no parent starts a trace of its own.
pub fn spans(decision: &Decision, timeline: &Timeline, traceparent: Option<&str>) -> Vec<SpanData> {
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
