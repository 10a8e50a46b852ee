//! Metrics, the audit log, Envoy's access log and traces.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::Command;
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::Span;
use serde_json::{Value, json};
use testkit::{BAD, Fault, Format, Port, eventually, tools, wait_until};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::{chat_at, run};
use crate::harness::{Stack, find};

#[tokio::test]
async fn metrics_count_what_happened_and_pass_promtool() {
    let stack = Stack::builder().config("airs: {retries: 0}").start().await;
    chat_at(&stack, "/marker/chat/completions", "marker").header("host", "marker").send().await.assert_ok();
    stack.chat(BAD).send().await;
    let billed = stack.airs.stats().billed_characters as f64;
    stack.airs.fail_next(1, Fault::Body(json!({"action": "block", "prompt_detected": {"marker": true}})));
    stack.chat("Hello").send().await.assert_refused(403, "prompt_blocked");
    stack.airs.fail_next(1, Fault::Status(500));
    stack.chat("Hello").send().await;
    stack.service.decision(3).await;

    stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
    for (name, labels, value) in [
        ("decisions_total", &[("policy", "default"), ("mode", "enforce"), ("outcome", "allowed")][..], 2.0),
        ("decisions_total", &[("phase", "prompt"), ("outcome", "blocked"), ("code", "prompt_blocked")], 2.0),
        ("decisions_total", &[("outcome", "refused"), ("code", "scanner_unavailable")], 1.0),
        ("detections_total", &[("phase", "prompt"), ("detector", "toxic_content")], 1.0),
        ("detections_total", &[("detector", "other")], 1.0),
        ("scans_total", &[], 5.0),
        ("scan_duration_seconds_count", &[], 5.0),
        ("scan_errors_total", &[], 1.0),
        ("billed_characters_total", &[], billed + "Hello".len() as f64),
        ("held_bytes", &[], 0.0),
    ] {
        assert_eq!(stack.service.metric(name, labels).await, value, "{name} {labels:?}");
    }

    let (page, file) =
        (stack.service.admin_page("/metrics").await.text(), stack.service.folder.path().join("m"));
    assert!(!page.contains("marker"));
    fs::write(&file, page).unwrap();
    let mut promtool = Command::new(tools::installed("bin/promtool"));
    let lint = run(promtool.args(["check", "metrics"]).stdin(File::open(file).unwrap())).await;
    assert!(lint.status.success(), "{lint:?}");
}

#[tokio::test]
async fn gauges_show_an_exchange_that_waits() {
    let stack = Stack::start().await;
    stack.airs.pause();
    let waiting = tokio::spawn(stack.chat(&testkit::formats::prose(10_000)).send());
    wait_until("the scan", || stack.airs.stats().in_flight == 1).await;
    assert_eq!(stack.service.metric("open_exchanges", &[]).await, 1.0);
    assert!(stack.service.metric("held_bytes", &[]).await >= 10_000.0);
    stack.airs.resume();
    waiting.await.unwrap().assert_ok();
}

#[tokio::test]
async fn the_decision_is_in_the_audit_log_and_in_envoys_access_log() {
    for filter in ["ext-proc", "ext-authz"] {
        let stack = Stack::builder().envoy_flags(&["--filter", filter]).start().await;
        let mut calls = vec![(stack.chat("Hello"), "allowed"), (stack.chat(BAD), "blocked")];
        if filter == "ext-proc" {
            stack.model.say_when("story", testkit::formats::prose(3000) + BAD);
            calls.push((stack.ask_stream(Format::OpenAiChat, "A story"), "blocked"));
        }
        for (index, (call, outcome)) in calls.into_iter().enumerate() {
            call.send().await;
            let audit = stack.service.decision(index).await;
            let access: Value = eventually("Envoy's line", async || {
                serde_json::from_str(stack.envoy.process.stdout().lines().nth(index)?).ok()
            })
            .await;
            assert_eq!((&audit["outcome"], &audit["request_id"]), (&json!(outcome), &access["request_id"]));
            for field in ["/outcome", "/policy", "/format", "/code", "/prompt/scan_ids"] {
                assert_eq!(access["airs"].pointer(field), audit.pointer(field), "{filter} {field}: {access}");
            }
            assert!(["\"\"", "[]", "null"].iter().all(|empty| !audit.to_string().contains(empty)), "{audit}");
        }
    }
}

#[tokio::test]
async fn spans_continue_the_trace_that_envoy_began() {
    for (filter, waits) in
        [("ext-proc", &["judge prompt", "judge response"][..]), ("ext-authz", &["judge prompt"])]
    {
        let (collector, address) = Collector::start();
        let builder = Stack::builder().config(&format!("telemetry: {{otlp_endpoint: 'http://{address}'}}"));
        let builder =
            builder.envoy_flags(&["--filter", filter]).edit_envoy(move |config| trace_to(config, address));
        let mut stack = builder.start().await;
        let unsampled = format!("00-{}-00f067aa0ba902b7-00", "0b".repeat(16));
        stack.chat("Hello").header("traceparent", unsampled).send().await.assert_ok();
        stack.chat("A private question").send().await.assert_ok();
        // The exit sends what is still queued.
        stack.service.process.signal("TERM");
        stack.service.process.exited().await;

        let is_ours = |span: &Span| span.name.starts_with("guard") || span.name.starts_with("judge");
        let ours: Vec<_> = collector.spans().into_iter().filter(is_ours).collect();
        let (exchange, children) = ours.split_first().unwrap();
        assert_eq!(children.iter().map(|span| &span.name).collect::<Vec<_>>(), waits);
        assert!(children.iter().all(|span| span.parent_span_id == exchange.span_id));
        assert!(ours.iter().all(|span| span.start_time_unix_nano < span.end_time_unix_nano));
        assert!(exchange.attributes.iter().any(|attribute| attribute.key == "airs.prompt.scan_ids"));
        assert!(!format!("{ours:?}").contains("private question"));

        let is_parent =
            |span: &Span| span.span_id == exchange.parent_span_id && span.trace_id == exchange.trace_id;
        wait_until("Envoy's span", || collector.spans().iter().any(is_parent)).await;
    }
}

fn trace_to(config: &mut Value, collector: SocketAddr) {
    find(config, "http_filters")["tracing"] = json!({"provider": {
        "name": "envoy.tracers.opentelemetry",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "grpc_service": {"envoy_grpc": {"cluster_name": "collector"}},
        },
    }});
    let flush_at_once = json!({"tracing.opentelemetry.min_flush_spans": 1});
    config["layered_runtime"] = json!({"layers": [{"name": "tests", "static_layer": flush_at_once}]});
    let clusters = config["static_resources"]["clusters"].as_array_mut().unwrap();
    let mut cluster = clusters[1].clone();
    cluster["name"] = json!("collector");
    find(&mut cluster, "port_value")["port_value"] = json!(collector.port());
    clusters.push(cluster);
}

#[tokio::test]
async fn a_missing_collector_costs_only_spans() {
    let closed = Port::reserve();
    let config = format!("telemetry: {{otlp_endpoint: 'http://{}'}}", closed.address());
    let stack = Stack::builder().config(&config).start().await;
    stack.chat("Hello").send().await.assert_ok();
    stack.service.wait_for_metric("telemetry_dropped_total", &[("kind", "span")], 3.0).await;
    stack.service.wait_for_log("can't send traces").await;
}

#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<Span>>>);

impl Collector {
    fn start() -> (Self, SocketAddr) {
        let (collector, incoming) = (Self::default(), TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap());
        let address = incoming.local_addr().unwrap();
        tokio::spawn(
            Server::builder().serve_with_incoming(TraceServiceServer::new(collector.clone()), incoming),
        );
        (collector, address)
    }

    fn spans(&self) -> Vec<Span> {
        self.0.lock().unwrap().clone()
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        let scopes =
            request.into_inner().resource_spans.into_iter().flat_map(|resource| resource.scope_spans);
        self.0.lock().unwrap().extend(scopes.flat_map(|scope| scope.spans));
        Ok(ExportTraceServiceResponse::default().into())
    }
}
