//! Envoy's side of the protocol: filter modes, trailers, bodiless messages and errors that aren't ours.

use serde_json::{Value, json};
use testkit::formats::{deltas, prose};
use testkit::{BAD, Format, INJECTION, Model, PII, PII_MASKED, Port, Reply};

use crate::harness::{ReplyMode, Stack, find, merge, yaml};

#[tokio::test]
async fn request_modes_that_cannot_enforce_the_policy_are_refused() {
    let modes = [
        "request_body_mode: NONE",
        "request_body_mode: STREAMED",
        "request_body_mode: BUFFERED_PARTIAL",
        "{request_header_mode: SKIP, request_body_mode: FULL_DUPLEX_STREAMED, request_trailer_mode: SEND}",
        "request_header_mode: SKIP",
        "{request_header_mode: SKIP, request_body_mode: NONE}",
    ];
    for mode in modes {
        let stack = with_modes(mode, "{on_scanner_error: allow, on_unreadable: allow}").await;
        let answer = stack.chat("Hi").send().await;
        assert!(!answer.assert_refused(500, "misconfigured").contains(Model::TEXT), "{mode}");
        // Skipped headers go on at once. With the body skipped too, the service first hears of the reply.
        let got_body = stack.model.requests().iter().any(|request| !request.body.is_empty());
        assert!(!got_body || mode.starts_with('{'), "{mode}");
        stack.service.wait_for_log("_mode").await;
    }
}

#[tokio::test]
async fn reply_modes_that_cannot_enforce_the_policy_are_refused() {
    let modes = [
        "response_body_mode: NONE",
        "response_body_mode: STREAMED",
        "response_body_mode: BUFFERED_PARTIAL",
        "{response_header_mode: SKIP, response_body_mode: BUFFERED}",
        "response_header_mode: SKIP",
    ];
    for mode in modes {
        let stack = with_modes(mode, "{on_scanner_error: allow, on_unreadable: allow}").await;
        stack.model.say(BAD);
        let answer = stack.chat("Hi").send().await;
        assert!(!answer.contains(BAD), "{mode}: {answer:?}");
        assert_eq!(stack.service.decision(0).await["code"], "misconfigured", "{mode}");
        // Without the reply's headers, Envoy may have sent its 200 before the service can object.
        if !mode.contains("SKIP") {
            answer.assert_refused(500, "misconfigured");
        }
    }
}

/// In that mode Envoy ignores every answer, so all that the service can do is say so.
#[tokio::test]
async fn observability_mode_is_reported() {
    let modes = "{request_body_mode: STREAMED, response_body_mode: STREAMED}";
    let filter = format!("{{observability_mode: true, processing_mode: {modes}}}");
    let stack = Stack::builder().envoy_beside("processing_mode", &filter).start().await;
    stack.chat("Hi").send().await;
    stack.service.wait_for_log("observability mode").await;
    assert_eq!(stack.service.decision(0).await["code"], "misconfigured");
}

#[tokio::test]
async fn a_websocket_that_envoy_does_not_stream_is_refused_instead_of_hanging() {
    for modes in ["request_body_mode: BUFFERED", "response_body_mode: BUFFERED"] {
        let stream_only_one_body = move |config: &mut Value| {
            let socket_route = &mut find(config, "routes")["routes"][1];
            merge(&mut find(socket_route, "processing_mode")["processing_mode"], yaml(modes));
        };
        let stack = Stack::builder().edit_envoy(stream_only_one_body).start().await;
        let upgrade =
            stack.get("/v1/realtime").header("connection", "upgrade").header("upgrade", "websocket");
        upgrade.send().await.assert_refused(426, "unreadable_content");
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn a_policy_that_scans_no_replies_needs_no_reply_body() {
    let stack = with_modes("response_body_mode: NONE", "scan: [system, user]").await;
    stack.chat(INJECTION).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    assert!(stack.chat("Hi").send().await.assert_ok().contains(Model::TEXT));
}

#[tokio::test]
async fn an_unknown_policy_name_is_refused() {
    let stack = Stack::builder().envoy_flags(&["--policy", "misspelt"]).start().await;
    stack.chat("Hi").send().await.assert_refused(500, "misconfigured");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_request_with_trailers_is_judged() {
    for trailer_mode in ["SKIP", "SEND"] {
        let stack = with_modes(&format!("request_trailer_mode: {trailer_mode}"), "profile: mask-allow").await;
        stack.chat(INJECTION).trailer("x-sum", "1").send().await.assert_refused(403, "prompt_blocked");
        let bodiless = stack.post("/v1/chat/completions").chunks([""; 0]).trailer("x-sum", "1");
        if trailer_mode == "SEND" {
            bodiless.send().await.assert_refused(403, "empty_prompt");
        } else {
            // Envoy forwards this one without another word to the service, which then refuses the reply.
            bodiless.send().await.assert_refused(500, "misconfigured");
            assert!(stack.model.take_requests().iter().all(|request| request.body.is_empty()));
        }
        stack.assert_model_not_reached();
        stack.chat(PII).trailer("x-sum", "1").send().await.assert_ok();
        assert_eq!(stack.model.last_request().json()["messages"][0]["content"], PII_MASKED);
    }
}

#[tokio::test]
async fn a_reply_with_trailers_is_judged_and_keeps_them() {
    let replies = |text: &str| {
        let whole = Reply::json(&Format::OpenAiChat.reply(text));
        [whole, Reply::stream(Format::OpenAiChat, &deltas(text, 9))].map(|reply| reply.trailer("x-cost", "3"))
    };
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).envoy_flags(&["--upstream-http2"]).start().await;
        for reply in replies(&prose(600)).into_iter().chain([Reply::new(200).trailer("x-cost", "3")]) {
            stack.model.script(reply.clone());
            let answer = stack.chat("Hi").http2().send().await;
            assert_eq!(answer.assert_ok().body, reply.bytes(), "{mode:?}");
            assert_eq!(answer.trailers["x-cost"], "3");
        }
        for reply in replies(BAD) {
            stack.model.script(reply);
            assert!(
                !stack.chat("Hi").http2().send().await.assert_refused(403, "response_blocked").contains(BAD)
            );
        }
    }
}

#[tokio::test]
async fn messages_without_a_body_pass() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        let json = Reply::typed("application/json");
        let replies = [(204, Reply::new(204)), (200, json.clone().body("")), (200, json.chunk(""))];
        for (status, reply) in replies {
            stack.model.script(reply);
            let calls = [
                stack.get("/health"),
                stack.call("HEAD", "/v1/models"),
                stack.call("OPTIONS", "/v1/chat/completions"),
                stack.call("DELETE", "/v1/responses/resp_1").http2(),
                stack.post("/v1/responses/resp_1/cancel").chunks([""]),
            ];
            for call in calls {
                let answer = call.clone().send().await;
                assert!(
                    answer.status == status && answer.body.is_empty() && !answer.broken,
                    "{call:?}: {answer:?}"
                );
            }
        }
        assert_eq!(stack.airs.stats().scans, 0);
        stack.chat("Hi").send().await.assert_ok();
    }
}

#[tokio::test]
async fn a_providers_error_keeps_its_status_and_body() {
    let error = json!({"error": {"message": "Rate limit reached.", "type": "requests", "code": "rate_limit_exceeded"}});
    let errors = [
        (429, Reply::json(&error)),
        (401, Reply::json(&error)),
        (500, Reply::typed("text/plain").body("Internal error")),
        (502, Reply::typed("text/html").body("<h1>Bad gateway</h1>")),
        (503, Reply::typed("application/json").body("overloaded, and not JSON")),
        (504, Reply::new(200)),
    ];
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        for (status, reply) in &errors {
            stack.model.script(reply.clone().status(*status).header("retry-after", "7"));
            let answer = stack.ask_stream(Format::OpenAiChat, "Hi").send().await;
            assert_eq!((answer.status, &answer.body), (*status, &reply.bytes()), "{mode:?}");
            assert_eq!(answer.header("retry-after"), Some("7"));
        }
        // Some providers quote the model's output in an error.
        stack.model.script(Reply::json(&json!({"error": {"failed_generation": BAD}})).status(400));
        assert!(!stack.chat("Hi").send().await.assert_refused(403, "response_blocked").contains(BAD));
    }
}

#[tokio::test]
async fn envoys_own_replies_pass_without_a_scan() {
    let nobody = Port::reserve();
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder()
            .reply_mode(mode)
            .upstream(&format!("http://{}", nobody.address()))
            .envoy_beside("per_connection_buffer_limit_bytes", "per_connection_buffer_limit_bytes: 16384")
            .edit_envoy(|config| {
                let direct =
                    "{match: {path: /direct}, direct_response: {status: 200, body: {inline_string: Hello}}}";
                let routes = find(config, "routes")["routes"].as_array_mut().unwrap();
                routes[0]["match"] = yaml("prefix: /v1/");
                routes.push(yaml(direct));
                let filters = find(config, "http_filters")["http_filters"].as_array_mut().unwrap();
                filters.insert(0, yaml(DENY_PRIVATE_PATHS));
            })
            .start()
            .await;
        let cases = [
            (stack.chat("Hi"), 503, "upstream connect error"),
            (stack.get("/no-route"), 404, ""),
            (stack.get("/direct"), 200, "Hello"),
            (stack.post("/v1/private").body("{}"), 403, "RBAC: access denied"),
            (stack.chat(&prose(20_000)), 413, "Payload Too Large"),
        ];
        for (call, status, text) in cases {
            let answer = call.send().await;
            assert!(answer.status == status && answer.text().starts_with(text), "{mode:?}: {answer:?}");
        }
        assert_eq!(stack.airs.stats().scans, 1, "only the first prompt is worth a scan");
        stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
    }
}

#[tokio::test]
async fn a_reply_that_breaks_off_releases_nothing() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        let start = format!(r#"{{"choices":[{{"message":{{"content":"{BAD}"#);
        stack.model.script(Reply::typed("application/json").chunk(start).break_off());
        let answer = stack.chat("Hi").send().await;
        assert!(answer.status >= 500 && !answer.contains(BAD), "{mode:?}: {answer:?}");
        stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
        stack.service.wait_for_metric("held_bytes", &[], 0.0).await;
    }
}

/// A filter that answers before the service has seen the request.
const DENY_PRIVATE_PATHS: &str = "
name: envoy.filters.http.rbac
typed_config:
  '@type': type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
  rules:
    action: DENY
    policies: {private: {permissions: [{url_path: {path: {exact: /v1/private}}}], principals: [{any: true}]}}
";

async fn with_modes(modes: &str, policy: &str) -> Stack {
    let patch = json!({"processing_mode": yaml(modes)}).to_string();
    Stack::builder().policy(policy).envoy_beside("processing_mode", &patch).start().await
}
