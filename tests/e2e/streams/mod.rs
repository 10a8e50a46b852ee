//! Windowed streams: text arrives as it is generated, and none of it before its verdict.

mod endings;
mod masks;
mod pacing;
mod tool_calls;
mod unknown;

use testkit::formats::{deltas, prose};
use testkit::{Answer, BAD, Fault, Format, Gate, Reply, wait_until};

use crate::harness::{ReplyMode, Stack};

/// A stream that sends 600 clean characters, and `rest` once the gate opens.
fn gated(format: Format, rest: &str, gate: &Gate) -> Reply {
    let mut events = format.events(&[deltas(&prose(600), 20), deltas(rest, 3)].concat());
    let is_enough = |&count: &usize| format.stream_text(&events[..count].concat()).len() >= 600;
    let later = events.split_off((1..events.len()).find(is_enough).unwrap());
    Reply::typed(format.stream_content_type()).chunks(events).wait_for(gate).chunks(later)
}

/// Runs a gated stream, opening the gate once the client has had some text.
async fn past_first_window(stack: &Stack, format: Format, gate: &Gate, meanwhile: impl FnOnce()) -> Answer {
    let mut reply = stack.ask_stream(format, "Hello").open().await;
    reply.read_until(|received| !format.stream_text(received).is_empty()).await;
    meanwhile();
    gate.open();
    reply.finish().await
}

/// The stream ended cleanly with this error, and all of its text is from the clean start.
#[track_caller]
fn assert_cut(answer: &Answer, format: Format, code: &str) {
    let last = format.parse_stream(&answer.assert_ok().body).pop().unwrap();
    assert!(last.to_string().contains(code), "{format:?}: {last}");
    assert!(prose(600).starts_with(&format.stream_text(&answer.body)), "{format:?}");
}

#[tokio::test]
async fn text_arrives_while_the_model_still_writes_and_comes_out_whole() {
    let stack = Stack::builder().policy("{windows: {keep_alive: 0s}}").start().await;
    for format in Format::ALL {
        let gate = Gate::default();
        let reply = gated(format, "The end.", &gate);
        stack.model.script(reply.clone());
        let answer = past_first_window(&stack, format, &gate, || {}).await;
        assert_eq!(answer.assert_ok().body, reply.bytes(), "{format:?}");
        assert_eq!(answer.header("x-airs-blocked"), Some("false"));
    }
}

#[tokio::test]
async fn a_block_in_the_first_window_is_a_true_403_however_slow_the_scanner() {
    let stack = Stack::start().await;
    stack.airs.set_latency(std::time::Duration::from_millis(150));
    for format in Format::ALL {
        stack
            .model
            .script(Reply::stream(format, &[vec![BAD.to_owned()], deltas(&prose(600), 20)].concat()).hang());
        let answer = stack.ask_stream(format, "Hello").send().await;
        assert!(!answer.assert_refused(403, "response_blocked").contains(BAD));
        wait_until("the upstream is cancelled", || stack.model.last_request().cancelled()).await;
    }
}

#[tokio::test]
async fn a_later_block_ends_the_stream_with_an_error_and_cancels_the_upstream() {
    let stack = Stack::start().await;
    for (index, format) in Format::ALL.into_iter().enumerate() {
        let gate = Gate::default();
        stack.model.script(gated(format, &format!("{BAD} {}", prose(600)), &gate).hang());
        assert_cut(&past_first_window(&stack, format, &gate, || {}).await, format, "response_blocked");
        wait_until("the upstream is cancelled", || stack.model.last_request().cancelled()).await;
        assert_eq!(stack.service.decision(index).await["code"], "response_blocked");
    }
}

#[tokio::test]
async fn a_scanner_failure_mid_stream_follows_on_scanner_error() {
    let (format, rest) = (Format::Anthropic, "The rest was never judged.");
    for setting in ["block", "allow"] {
        let stack = Stack::builder().policy(&format!("{{on_scanner_error: {setting}}}")).start().await;
        let gate = Gate::default();
        stack.model.script(gated(format, rest, &gate));
        let answer = past_first_window(&stack, format, &gate, || stack.airs.fail(Fault::Status(500))).await;
        if setting == "block" {
            assert_cut(&answer, format, "scanner_unavailable");
        } else {
            assert_eq!(format.stream_text(&answer.assert_ok().body), prose(600) + rest);
            assert_eq!(stack.service.decision(0).await["response"]["unscanned"][0], "scanner_unavailable");
        }
    }
}

#[tokio::test]
async fn a_buffered_stream_is_scanned_once_and_refused_whole() {
    let by_policy = Stack::builder().policy("{stream: buffer}").start().await;
    let by_envoy = Stack::builder().reply_mode(ReplyMode::Buffered).start().await;
    for (stack, format) in
        [&by_policy, &by_envoy].into_iter().flat_map(|stack| Format::ALL.map(|format| (stack, format)))
    {
        let clean = Reply::stream(format, &deltas(&prose(2000), 50));
        stack.model.script(clean.clone());
        stack.airs.take_scans();
        assert_eq!(stack.ask_stream(format, "Hello").send().await.assert_ok().body, clean.bytes());
        let scanned: Vec<_> =
            stack.airs.scans().iter().filter_map(|scan| scan.response().map(str::to_owned)).collect();
        assert_eq!(scanned, [prose(2000)], "{format:?}");

        stack.model.script(Reply::stream(format, &deltas(&(prose(2000) + BAD), 4)));
        let answer = stack.ask_stream(format, "Hello").send().await;
        assert!(!answer.assert_refused(403, "response_blocked").contains("keeper"));
    }
}

#[tokio::test]
async fn chinese_and_emoji_cut_at_every_byte_give_the_same_verdict_and_bytes() {
    let stack = Stack::builder().policy("{windows: {keep_alive: 0s}}").start().await;
    stack.airs.add_trigger("禁止🙅");
    for format in Format::ALL {
        for (text, status) in [(["潮水🌊", "很高"], 200), (["潮水禁", "止🙅"], 403)] {
            let bytes = format.events(&text).concat();
            let reply =
                Reply::typed(format.stream_content_type()).chunks(bytes.iter().map(|&byte| vec![byte]));
            stack.model.script(reply.paced(std::time::Duration::from_micros(200)));
            let answer = stack.ask_stream(format, "你好").send().await;
            assert_eq!((answer.status, answer.body == bytes), (status, status == 200), "{format:?}");
            assert_eq!(answer.contains("潮水"), status == 200 && format != Format::AnthropicBedrock);
        }
    }
}
