//! The ext_authz service.

use testkit::airs::MASK_ALLOW;
use testkit::formats::prose;
use testkit::{BAD, Fault, Format, PII};

use crate::harness::{Stack, find, yaml};

#[tokio::test]
async fn requests_are_judged_and_replies_are_not() {
    let stack = Stack::builder().ext_authz().config("airs: {retries: 0}").start().await;
    let blocked = stack.ask(Format::Anthropic, BAD).send().await;
    assert_eq!(blocked.assert_refused(403, "prompt_blocked").json()["type"], "error");
    assert_eq!(blocked.header("x-airs-scan-id"), Some(stack.airs.scans()[0].scan_id.as_str()));
    assert_eq!(blocked.header("content-type"), Some("application/json"));
    stack.post("/v1/chat/completions").body("{").send().await.assert_refused(400, "unreadable_content");
    stack.airs.fail_next(1, Fault::Status(500));
    stack.chat("Hello").send().await.assert_refused(503, "scanner_unavailable");
    stack.assert_model_not_reached();

    stack.airs.take_scans();
    let allowed = stack.chat("Hello").send().await;
    let scans = stack.airs.scans();
    assert_eq!(
        (scans.len(), allowed.assert_ok().header("x-airs-scan-id")),
        (1, Some(scans[0].scan_id.as_str()))
    );
    assert_eq!(stack.service.decision(3).await["outcome"], "allowed");
}

#[tokio::test]
async fn a_prompt_that_needs_a_mask_is_denied() {
    let stack = Stack::builder().ext_authz().policy(&format!("profile: {MASK_ALLOW}")).start().await;
    stack.chat(PII).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_partial_or_missing_body_is_denied() {
    let partial = "with_request_body: {max_request_bytes: 100, allow_partial_message: true}";
    for (patch, status, code) in
        [(partial, 413, "too_large"), ("with_request_body: null", 500, "misconfigured")]
    {
        let builder = Stack::builder().ext_authz().policy("on_unreadable: allow");
        let stack = builder.envoy_beside("with_request_body", patch).start().await;
        let body = Format::OpenAiChat.request(&(prose(500) + BAD), false).to_string();
        let post = || stack.post("/v1/chat/completions").header("x-envoy-auth-partial-body", "false");
        for call in
            [post().body(body.clone()), post().chunks([body.clone()]), post().chunks([body.clone()]).http2()]
        {
            call.send().await.assert_refused(status, code);
        }
        stack.assert_model_not_reached();
    }
}

/// What Istio makes of a CUSTOM policy on a TCP listener.
const TCP_FILTERS: &str = r#"
- name: envoy.filters.network.ext_authz
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.network.ext_authz.v3.ExtAuthz
    stat_prefix: authz
    transport_api_version: V3
    grpc_service: {envoy_grpc: {cluster_name: airs}, timeout: 20s}
- name: envoy.filters.network.tcp_proxy
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
    stat_prefix: tcp
    cluster: upstream
"#;

#[tokio::test]
async fn a_tcp_connection_passes_and_is_recorded_as_unscanned() {
    let builder =
        Stack::builder().edit_envoy(|config| find(config, "filters")["filters"] = yaml(TCP_FILTERS));
    let stack = builder.start().await;
    stack.chat("Hello").send().await.assert_ok();
    let decision = stack.service.decision(0).await;
    assert_eq!([&decision["outcome"], &decision["prompt"]["unscanned"][0]], ["unscanned", "not_http"]);
    assert!(stack.airs.scans().is_empty());
}

#[tokio::test]
async fn monitor_mode_allows_without_waiting() {
    let stack = Stack::builder().ext_authz().policy("mode: monitor").start().await;
    stack.airs.pause();
    stack.chat(BAD).send().await.assert_ok();
    stack.airs.resume();
    assert_eq!(stack.service.decision(0).await["outcome"], "blocked");
}
