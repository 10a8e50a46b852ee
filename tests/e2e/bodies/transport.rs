//! Compression, large bodies and slow scans, on the Envoy config as it is shipped.

use std::time::Duration;

use testkit::formats::{deltas, prose};
use testkit::{BAD, Encoding, Fault, Format, PII, PII_MASKED, airs};

use super::*;
use crate::harness::ReplyMode;

#[tokio::test]
async fn compressed_replies_are_judged_and_masked() {
    for mode in ReplyMode::BOTH {
        let stack =
            Stack::builder().reply_mode(mode).policy(&format!("profile: {}", airs::MASK_ALLOW)).start().await;
        for (format, encoding) in
            Format::ALL.into_iter().flat_map(|format| Encoding::ALL.map(|one| (format, one)))
        {
            let both = async |text: &str| {
                stack.model.script(Reply::json(&format.reply(text)).encoded(encoding));
                let whole = stack.ask(format, "Hi").header("accept-encoding", encoding.name()).send().await;
                stack.model.script(Reply::stream(format, &deltas(text, 5)).encoded(encoding));
                [
                    whole,
                    stack.ask_stream(format, "Hi").header("accept-encoding", encoding.name()).send().await,
                ]
            };
            for answer in both(&format!("It is {BAD}")).await {
                assert!(!answer.assert_refused(403, "response_blocked").contains("It is"));
            }
            let [whole, stream] = both(&format!("It is {PII}")).await;
            let masked = format!("It is {PII_MASKED}");
            assert_eq!(
                format.reply_text(&whole.assert_ok().json()),
                Some(&*masked),
                "{format:?} {encoding:?}"
            );
            assert_eq!(format.stream_text(&stream.assert_ok().body), masked, "{format:?} {encoding:?}");
        }
    }
}

#[tokio::test]
async fn a_5_mb_request_and_a_40_mb_embeddings_reply_pass() {
    let stack = Stack::start().await;
    let body = bytes::Bytes::from(Format::OpenAiChat.request(&prose(5_000_000), false).to_string());
    let vectors = format!(r#"{{"data":[{{"embedding":[{}1]}}]}}"#, "0.0123456,".repeat(4_000_000));
    let vectors = Reply::typed("application/json").body(vectors);
    for protocol in [|call| call, testkit::Call::http2] {
        stack.model.script(Reply::json(&Format::OpenAiChat.reply("Noted.")));
        protocol(stack.post(CHAT)).body(body.clone()).send().await.assert_ok();
        assert!(stack.model.last_request().body == body);

        stack.model.script(vectors.clone());
        let answer = protocol(stack.post("/v1/embeddings")).json(&json!({"input": "Hi"})).send().await;
        assert!(answer.assert_ok().body == vectors.bytes());
    }
}

#[tokio::test]
async fn a_slow_scanner_is_waited_for_and_one_that_hangs_is_not() {
    // The default deadline, which the Envoy config allows for.
    let stack = Stack::builder().config("airs: {timeout: null}").start().await;
    stack.airs.set_latency(Duration::from_secs(2));
    let (whole, stream) =
        tokio::join!(stack.chat("Hi").send(), stack.ask_stream(Format::Anthropic, "Hi").send());
    whole.assert_ok();
    assert_eq!(Format::Anthropic.stream_text(&stream.assert_ok().body), testkit::Model::TEXT);

    stack.model.take_requests();
    stack.airs.fail(Fault::Hang);
    stack.chat("Hi").send().await.assert_refused(503, "scanner_unavailable");
    stack.assert_model_not_reached();
}
