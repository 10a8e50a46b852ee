//! Content encodings in both directions.

use testkit::{BAD, Encoding, Format, PII, PII_MASKED, Reply};

use super::*;
use crate::harness::ReplyMode;

#[tokio::test]
async fn compressed_bodies_are_judged_masked_and_otherwise_untouched() {
    let chat = Format::OpenAiChat;
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).policy("{profile: mask-allow}").start().await;
        for encoding in Encoding::ALL {
            let reply = |text| Reply::json(&chat.reply(text)).encoded(encoding);
            stack.model.script(reply("Ahoy"));
            let answer = stack.chat("Hello").encoded(encoding).send().await;
            assert_eq!(
                (&answer.body, answer.header("content-encoding")),
                (&reply("Ahoy").bytes(), Some(encoding.name()))
            );
            assert_eq!(stack.model.last_request().header("content-encoding"), Some(encoding.name()));

            stack.model.script(reply(PII));
            let answer = stack.chat(PII).encoded(encoding).send().await;
            assert_eq!(chat.reply_text(&answer.assert_ok().json()), Some(PII_MASKED));
            assert_eq!(stack.model.last_request().json()["messages"][0]["content"], PII_MASKED);

            stack.model.script(Reply::stream(chat, &[&PII[..6], &PII[6..]]).encoded(encoding));
            assert_eq!(
                chat.stream_text(stack.chat("Hello").send().await.assert_ok().text().as_bytes()),
                PII_MASKED
            );

            assert_prompt_blocked(&stack, stack.chat(BAD).encoded(encoding)).await;
            stack.model.script(reply(BAD));
            assert_reply_blocked(&stack.chat("Hello").send().await);
        }
    }
}

#[tokio::test]
async fn limits_count_decompressed_bytes() {
    let stack =
        Stack::builder().config("{limits: {request_bytes: 64KiB, held_reply_bytes: 64KiB}}").start().await;
    let long = "tide ".repeat(20_000);
    for encoding in Encoding::ALL {
        stack.chat(&long).encoded(encoding).send().await.assert_refused(413, "too_large");
        stack.assert_model_not_reached();
    }
    for encoding in Encoding::ALL {
        stack.model.script(Reply::json(&Format::OpenAiChat.reply(&long)).encoded(encoding));
        assert!(!stack.chat("Hello").send().await.assert_refused(502, "too_large").contains("tide"));
    }
}
