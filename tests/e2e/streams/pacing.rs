//! Slow models, slow scanners and slow clients.

use std::time::Duration;

use super::*;

const CHAT: Format = Format::OpenAiChat;

#[tokio::test]
async fn a_slow_stream_outlives_envoys_idle_timeout() {
    let stack = Stack::builder().envoy_beside("http_filters", "{stream_idle_timeout: 3s}").start().await;
    let text = prose(24 * 4);
    stack.model.say(&text);
    stack.model.set_pace(4, Duration::from_millis(500));
    let streams = [CHAT, Format::Gemini, Format::BedrockConverse, Format::OllamaChat].map(async |format| {
        let answer = stack.ask_stream(format, "Hello").send().await;
        assert_eq!(format.stream_text(&answer.assert_ok().body), text, "{format:?}");
    });
    futures_util::future::join_all(streams).await;
}

#[tokio::test]
async fn the_time_limit_closes_a_window_and_keep_alives_cover_the_wait() {
    let stack =
        Stack::builder().policy("{windows: {first: 4000, max_wait: 100ms, keep_alive: 100ms}}").start().await;
    let keep_alives: [(Format, &[u8]); 4] = [
        (CHAT, b": keep-alive\n\n"),
        (Format::Anthropic, b": keep-alive\n\n"),
        (Format::Gemini, b"\r\n\r\n\n"),
        (Format::BedrockConverse, b"keepAlive"),
    ];
    for (format, keep_alive) in keep_alives {
        let gate = Gate::default();
        stack.model.script(gated(format, "The end.", &gate));
        let mut reply = stack.ask_stream(format, "Hello").open().await;
        reply
            .read_until(|received| received.windows(keep_alive.len()).any(|window| window == keep_alive))
            .await;
        reply.read_until(|received| format.stream_text(received) == prose(460)).await;
        gate.open();
        assert_eq!(format.stream_text(&reply.finish().await.assert_ok().body), prose(600) + "The end.");
    }
}

#[tokio::test]
async fn a_slow_scanner_or_client_holds_the_upstream_back() {
    // The stream is several times what may be held, so it passes only if reading waits.
    let stack = Stack::builder().config("{limits: {held_reply_bytes: 8MiB}}").start().await;
    let padded = |text: &String| {
        format!("data: {{\"choices\":[{{\"delta\":{{\"content\":\"{text}\"}}}}]}}{}\n\n", " ".repeat(16_000))
    };
    let text = prose(60_000);
    let gate = Gate::default();
    let mut events: Vec<_> = deltas(&text, 30).iter().map(padded).collect();
    let rest = events.split_off(20);
    stack.model.script(Reply::typed("text/event-stream").chunks(events).wait_for(&gate).chunks(rest));
    let reply = stack.ask_stream(CHAT, "Hello").open().await;
    stack.airs.pause();
    gate.open();
    for is_scanner_slow in [true, false] {
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(stack.service.metric("held_bytes", &[]).await < 16e6);
        assert!(!is_scanner_slow || stack.service.decisions().is_empty());
        stack.airs.resume();
    }
    assert!(CHAT.stream_text(&reply.finish().await.assert_ok().body) == text);
}

#[tokio::test]
async fn a_call_that_goes_on_after_its_finish_reason_does_not_stall_the_stream() {
    let stack = Stack::builder().policy("{windows: {max_wait: 50ms, keep_alive: 0s}}").start().await;
    let event = |function: &str, finish: &str| {
        let delta = format!(r#"{{"tool_calls":[{{"index":0,"function":{function}}}]}}"#);
        format!(r#"{{"choices":[{{"index":0,"delta":{delta},"finish_reason":{finish}}}]}}"#)
    };
    let events = [
        event(r#"{"name":"find","arguments":"{\"city\":"}"#, r#""tool_calls""#),
        event(r#"{"arguments":"\"Oslo\""}"#, "null"),
        event(r#"{"arguments":"}"}"#, r#""tool_calls""#),
    ];
    for (content_type, before, after) in
        [("application/x-ndjson", "", "\n"), ("text/event-stream", "data: ", "\n\n")]
    {
        let [first, second, last] = events.clone().map(|event| format!("{before}{event}{after}"));
        let reply = Reply::typed(content_type).chunk(first).pause(Duration::from_millis(5)).chunk(second);
        let reply = reply.pause(Duration::from_millis(300)).chunk(last);
        stack.model.script(reply.clone());
        assert_eq!(stack.ask_stream(CHAT, "Hello").send().await.assert_ok().body, reply.bytes());
    }
}
