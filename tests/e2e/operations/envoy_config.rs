//! What `envoy-config` prints, run by Envoy.

use futures_util::future::join_all;
use testkit::{Certificates, Format, Gate, Model, Reply, wait_until};

use crate::harness::{ReplyMode, Stack};

#[tokio::test]
async fn an_https_upstream_is_verified_and_gets_its_own_host() {
    let certificates = Certificates::localhost();
    let model = Model::start_tls(&certificates);
    let host = format!("localhost:{}", model.address().port());
    let to = |url: &str, trusted: &Certificates| {
        Stack::builder().upstream(url).envoy_flags(&["--upstream-ca", trusted.ca_file.to_str().unwrap()])
    };
    let stack =
        to(&format!("https://{host}/api/"), &certificates).envoy_flags(&["--upstream-http2"]).start().await;
    stack.chat("Hello").send().await.assert_ok();
    let request = model.take_requests().remove(0);
    assert_eq!((request.host, request.version), (host, http::Version::HTTP_2));
    assert_eq!(request.path, "/api/v1/chat/completions");

    let other_name = Certificates::for_names(&["other.example"]);
    let misnamed = Model::start_tls(&other_name);
    for upstream in [&model, &misnamed] {
        let stack = to(&upstream.url(), &other_name).start().await;
        assert_eq!(stack.chat("Hello").send().await.status, 503);
        assert!(upstream.requests().is_empty());
    }
}

#[tokio::test]
async fn envoy_buffers_as_much_as_the_service_takes_on_both_protocols() {
    // Past Envoy's defaults, which are 1 MiB for HTTP/1.1 and 16 MiB for HTTP/2.
    let padded = |json: serde_json::Value| json.to_string() + &" ".repeat(17 << 20);
    // Envoy buffers a skipped path too, and a debug build would be slow to parse this much.
    let stack = Stack::builder().policy("skip_paths: [/v1]").reply_mode(ReplyMode::Buffered).start().await;
    let (request, reply) =
        (padded(Format::OpenAiChat.request("Hi", false)), padded(Format::OpenAiChat.reply("Hi")));
    stack.model.script(Reply::typed("application/json").body(reply.clone()));
    let post = || stack.post("/v1/chat/completions").body(request.clone());
    for call in [post(), post().http2()] {
        assert_eq!(call.send().await.assert_ok().body.len(), reply.len());
    }
}

#[tokio::test]
async fn many_clients_that_leave_at_once_take_no_other_stream_with_them() {
    let stack = Stack::builder().config("airs: {requests_per_second: 0}").start().await;
    let gate = Gate::default();
    stack.model.script(
        Reply::typed("application/json").wait_for(&gate).chunk(Format::OpenAiChat.reply("Hi").to_string()),
    );
    let mut calls: Vec<_> = (0..150).map(|_| tokio::spawn(stack.chat("Hello").send())).collect();
    wait_until("all requests", || stack.model.requests().len() == calls.len()).await;
    calls.drain(5..).for_each(|call| call.abort());
    stack.service.wait_for_metric("open_exchanges", &[], 5.0).await;
    gate.open();
    for answer in join_all(calls).await {
        answer.unwrap().assert_ok();
    }
}
