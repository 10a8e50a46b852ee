//! `verify`, against a sound install and against each miswiring of the troubleshooting table.

use std::time::Duration;

use serde_json::json;
use testkit::formats::{deltas, prose};
use testkit::socket::{Socket, SocketServer, TEXT};
use testkit::{Fault, Format, Model, Port, Reply};

use super::{run, text};
use crate::harness::{ReplyMode, Stack, StackBuilder, binary, find};

struct Report {
    code: Option<i32>,
    text: String,
}

async fn verify(url: &str, flags: &[&str]) -> Report {
    let output = run(binary().args(["verify", "--model", "m", "--url", url]).args(flags)).await;
    Report { code: output.status.code(), text: text(&output.stdout) + &text(&output.stderr) }
}

async fn verify_stack(builder: StackBuilder) -> Report {
    verify(&builder.start().await.envoy.url(), &[]).await
}

impl Report {
    #[track_caller]
    fn assert_line(&self, start: &str, words: &str) -> &Self {
        let found = self.text.lines().any(|line| line.starts_with(start) && line.contains(words));
        assert!(found, "no line begins with {start:?} and has {words:?}:\n{}", self.text);
        self
    }

    #[track_caller]
    fn assert_fails(&self, check: &str, words: &str) -> &Self {
        assert_eq!(self.code, Some(1), "{}", self.text);
        self.assert_line(&format!("FAIL  {check}:"), words)
    }
}

/// The model takes about two seconds over its long answer.
fn stream_slowly(model: &Model) {
    model.say_when("paragraphs", prose(4000));
    model.set_pace(100, Duration::from_millis(50));
}

#[tokio::test]
async fn a_sound_install_passes_and_the_model_never_gets_the_bad_prompt() {
    let stack = Stack::start().await;
    stream_slowly(&stack.model);
    for (path, reached) in [("/v1/", "/v1/chat/completions"), ("/v1/messages", "/v1/messages")] {
        let report = verify(&(stack.envoy.url() + path), &["--header", "Authorization: Bearer s3cret"]).await;
        assert_eq!(report.code, Some(0), "{}", report.text);
        assert_eq!(report.text.lines().filter(|line| line.starts_with("ok ")).count(), 5, "{}", report.text);
        report.assert_line("ok    large body", "HTTP/1.1 and HTTP/2");
        assert!(!report.text.contains("s3cret"));

        let requests = stack.model.take_requests();
        assert_eq!(requests[0].path, reached);
        assert!(requests.iter().all(|request| request.header("authorization") == Some("Bearer s3cret")));
        assert!(requests.iter().all(|request| !request.text().contains(testkit::INJECTION)));
    }
}

#[tokio::test]
async fn unguarded_traffic_fails() {
    let without_filter = Stack::builder().edit_envoy(|config| {
        find(config, "http_filters")["http_filters"].as_array_mut().unwrap().remove(0);
    });
    verify_stack(without_filter).await.assert_fails("bad prompt", "filter is not on this route");
    verify_stack(Stack::builder().policy("mode: monitor")).await.assert_fails("bad prompt", "monitor mode");
    verify_stack(Stack::builder().policy("skip_paths: [/v1]"))
        .await
        .assert_fails("clean prompt", "skip_paths");
    // The request gets a policy that only alerts.
    verify_stack(Stack::builder().policy("profile: alert"))
        .await
        .assert_fails("bad prompt", "Set the profile's action to block");

    let mut stack =
        Stack::builder().envoy_beside("processing_mode", "failure_mode_allow: true").start().await;
    stack.service.process.kill();
    verify(&stack.envoy.url(), &[]).await.assert_fails("bad prompt", "failure_mode_allow");
}

#[tokio::test]
async fn a_providers_own_refusal_does_not_count_as_a_block() {
    let stack = Stack::builder().policy("mode: monitor").start().await;
    stack.model.script_with(|request| match request.text().contains("forbidden words") {
        true => Reply::json(&json!({"error": {"code": "content_filter"}})).status(400),
        false => Reply::json(&Format::OpenAiChat.reply("Hello")),
    });
    verify(&stack.envoy.url(), &["--blocked-text", "forbidden words"])
        .await
        .assert_fails("bad prompt", "not blocked");
}

#[tokio::test]
async fn envoys_own_errors_are_explained() {
    let nobody = Port::reserve();
    let address = nobody.address().to_string();
    verify(&format!("http://{address}"), &[]).await.assert_fails("clean prompt", "Check --url");

    let unreachable = Stack::builder().envoy_flags(&["--processor", &address]);
    verify_stack(unreachable).await.assert_fails("clean prompt", "Envoy can't reach the service");

    let stack = Stack::builder().envoy_beside("processing_mode", "message_timeout: 0.2s").start().await;
    stack.airs.set_latency(Duration::from_secs(2));
    verify(&stack.envoy.url(), &[]).await.assert_fails("clean prompt", "message_timeout");
}

#[tokio::test]
async fn a_small_buffer_is_found_for_either_protocol() {
    let key = "per_connection_buffer_limit_bytes";
    let http1 = Stack::builder().envoy_beside(key, &format!("{key}: 1048576"));
    verify_stack(http1)
        .await
        .assert_fails("large body", "over HTTP/1.1")
        .assert_fails("large body", "buffer is too small");
    let http2 =
        Stack::builder().envoy_beside("initial_stream_window_size", "initial_stream_window_size: 65536");
    verify_stack(http2)
        .await
        .assert_fails("large body", "over HTTP/2")
        .assert_fails("large body", "buffer is too small");
}

#[tokio::test]
async fn the_services_refusals_are_explained() {
    let no_body = Stack::builder().envoy_beside("request_body_mode", "request_body_mode: NONE");
    verify_stack(no_body).await.assert_fails("clean prompt", "request_body_mode");
    verify_stack(Stack::builder().policy("profile: missing"))
        .await
        .assert_fails("clean prompt", "check --probe");
    let small_budget = Stack::builder().config("limits: {total_held_bytes: 1MiB}");
    verify_stack(small_budget).await.assert_fails("large body", "limits.total_held_bytes");

    for (policy, status, words) in [
        ("on_scanner_error: block", 500, "out of reach"),
        ("on_scanner_error: block", 429, "quota is spent"),
        ("on_scanner_error: allow", 500, "passed unscanned"),
    ] {
        let stack = Stack::builder().config("airs: {retries: 0, timeout: 3s}").policy(policy).start().await;
        stack.airs.fail(Fault::Status(status));
        verify(&stack.envoy.url(), &[]).await.assert_fails("clean prompt", words);
    }
}

#[tokio::test]
async fn a_stream_in_one_piece_is_a_warning_and_one_that_is_cut_is_a_failure() {
    let stack = Stack::builder().reply_mode(ReplyMode::Buffered).start().await;
    stream_slowly(&stack.model);
    let report = verify(&stack.envoy.url(), &[]).await;
    assert_eq!(report.assert_line("warn  stream", "BUFFERED").code, Some(0), "{}", report.text);

    let stack = Stack::builder().envoy_beside("route", "route: {timeout: 3s}").start().await;
    stack.model.script_with(|request| match request.text().contains("paragraphs") {
        true => {
            let events = Format::OpenAiChat.events(&deltas(&prose(2000), 100));
            Reply::typed("text/event-stream").chunks(events.into_iter().take(15)).hang()
        }
        false => Reply::json(&Format::OpenAiChat.reply("Hello")),
    });
    verify(&stack.envoy.url(), &[]).await.assert_fails("stream", "timeout: 0s");
}

/// Also says whether the socket's server got the bad prompt. Plain requests go to the sample model.
async fn verify_with_sockets(has_filter: bool) -> (Report, bool) {
    let server = SocketServer::start().await;
    let port = server.address().port();
    let builder = Stack::builder().edit_envoy(move |config| {
        let clusters = config["static_resources"]["clusters"].as_array_mut().unwrap();
        let mut sockets = clusters[0].clone();
        sockets["name"] = json!("sockets");
        find(&mut sockets, "port_value")["port_value"] = json!(port);
        clusters.push(sockets);
        let route = &mut find(config, "routes")["routes"][1];
        route["route"]["cluster"] = json!("sockets");
        if !has_filter {
            let settings = &mut route["typed_per_filter_config"]["airs.ext_proc"];
            *settings = json!({"@type": settings["@type"], "disabled": true});
        }
    });
    let serving = tokio::spawn(async move {
        let mut socket = Socket::accept(server.next_connection().await).await.unwrap();
        let mut got_prompt = false;
        while let Some(frame) = socket.next().await {
            if frame.opcode == TEXT {
                got_prompt |= frame.text().contains(testkit::INJECTION);
                socket.send(&json!({"type": "response.created"})).await;
            }
        }
        got_prompt
    });
    let report = verify_stack(builder).await;
    let served = tokio::time::timeout(testkit::PATIENCE, serving).await;
    let got_prompt = served.unwrap_or_else(|_| panic!("no socket opened:\n{}", report.text)).unwrap();
    (report, got_prompt)
}

#[tokio::test]
async fn a_guarded_socket_passes_and_one_that_bypasses_the_filter_fails() {
    let (report, got_prompt) = verify_with_sockets(true).await;
    report.assert_line("ok    websocket", "refused the bad prompt");
    assert!(!got_prompt);

    let (report, got_prompt) = verify_with_sockets(false).await;
    report.assert_line("ok    bad prompt", "403").assert_fails("websocket", "was not blocked");
    assert!(got_prompt);
}

#[tokio::test]
async fn an_answer_that_is_no_models_fails_and_no_key_is_printed() {
    let stack = Stack::start().await;
    stack.model.script(Reply::typed("text/html").body("<html>Sign in</html>"));
    verify(&stack.envoy.url(), &[]).await.assert_fails("clean prompt", "no model's answer");
    stack
        .model
        .script(Reply::json(&json!({"error": {"message": "The key k-12345678 is wrong"}})).status(401));
    let report = verify(&stack.envoy.url(), &["--header", "Authorization: Bearer k-12345678"]).await;
    report.assert_fails("clean prompt", "The key [hidden] is wrong");
}
