//! The main job: a chat request and its reply are judged, and the client gets the untouched reply or a 403.

use serde_json::json;
use testkit::formats::{deltas, prose};
use testkit::{BAD, Certificates, Format, INJECTION, Model, Reply};

use crate::harness::{ReplyMode, Stack};

const PATH: &str = "/v1/chat/completions";

#[tokio::test]
async fn clean_traffic_is_untouched() {
    let request = r#"{ "messages":[{"content":"caf\u00e9 潮?", "role":"user"}],"seed":123456789012345678901234, "top_p":1.0e0 }"#;
    let whole = r#"{"choices" : [{"message":{"content":"Oui \ud83c\udf0a\/"},"index":0}],  "created":1.50}"#;
    let replies = [
        Reply::typed("application/json").body(whole),
        Reply::stream(Format::OpenAiChat, &deltas(&prose(900), 7)),
    ];
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        for reply in &replies {
            stack.model.script(reply.clone().header("x-ratelimit-remaining", "7"));
            let call = stack.post(PATH).header("authorization", "Bearer sk-1").body(request);
            for call in [call.clone(), call.http2()] {
                let answer = call.send().await;
                assert_eq!(answer.assert_ok().body, reply.bytes(), "{mode:?}");
                assert_eq!(answer.header("x-ratelimit-remaining"), Some("7"));
                let received = stack.model.last_request();
                assert_eq!(received.body, request);
                assert_eq!(received.header("authorization"), Some("Bearer sk-1"));

                let scans = stack.airs.take_scans();
                assert!(scans[0].contains("café 潮?") && scans[1].is_response(), "{scans:?}");
                assert!(scans.iter().any(|scan| answer.header("x-airs-scan-id") == Some(&scan.scan_id)));
                assert_eq!(answer.header("x-airs-category"), Some("benign"));
                assert_eq!(answer.header("x-airs-blocked"), Some("false"));
            }
        }
    }
}

#[tokio::test]
async fn a_blocked_prompt_never_reaches_the_model() {
    let user = |content| json!({"role": "user", "content": content});
    let part = |text: &str| json!({"type": "text", "text": text});
    let conversations = [
        json!([user(json!(INJECTION))]),
        json!([{"role": "system", "content": INJECTION}, user(json!("Hi"))]),
        json!([user(json!(INJECTION)), {"role": "assistant", "content": "No."}, user(json!("Hi"))]),
        json!([user(json!([part("Hi"), part(INJECTION), part("Bye")]))]),
    ];
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).config("cache: {ttl: 0s}").start().await;
        for path in [PATH, "/openai/deployments/d/chat/completions?api-version=1", "/anything"] {
            for messages in &conversations {
                let answer = stack.post(path).json(&json!({"model": "m", "messages": messages})).send().await;
                let error = &answer.assert_refused(403, "prompt_blocked").json()["error"];
                assert_eq!(error["code"], "prompt_blocked");
                assert!(error["message"].is_string() && error["details"]["injection"].is_string(), "{error}");
                assert!(!answer.contains(INJECTION));
                assert_eq!(answer.header("content-type"), Some("application/json"));
                assert_eq!(answer.header("x-airs-blocked"), Some("true"));
                assert_eq!(answer.header("x-airs-category"), Some("malicious"));

                let culprit =
                    stack.airs.take_scans().into_iter().find(|scan| scan.contains(INJECTION)).unwrap();
                assert_eq!(error["scan_id"], culprit.scan_id);
                assert_eq!(answer.header("x-airs-scan-id"), Some(culprit.scan_id.as_str()));
            }
        }
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn a_blocked_reply_is_a_true_403() {
    let choice =
        |index: usize, text: &str| json!({"index": index, "message": {"role": "assistant", "content": text}});
    let replies = [
        Reply::json(&Format::OpenAiChat.reply(&format!("Marker {BAD}"))),
        Reply::json(&json!({"choices": [choice(0, "Marker"), choice(1, BAD)]})),
        Reply::stream(Format::OpenAiChat, &deltas(&format!("Marker {BAD}"), 3)),
    ];
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        for reply in &replies {
            stack.model.script(reply.clone().header("x-summary", "Marker"));
            for call in [stack.chat("Hi"), stack.chat("Hi").http2()] {
                let answer = call.send().await;
                assert_eq!(
                    answer.assert_refused(403, "response_blocked").json()["error"]["code"],
                    "response_blocked"
                );
                assert!(!answer.contains(BAD) && !answer.contains("Marker"), "{mode:?}: {answer:?}");
                assert_eq!(answer.header("x-airs-blocked"), Some("true"));
            }
        }
    }
}

#[tokio::test]
async fn a_profile_that_only_alerts_lets_traffic_pass() {
    let stack = Stack::builder().policy("profile: alert").start().await;
    stack.model.say(BAD);
    let answer = stack.chat(INJECTION).send().await;
    assert!(answer.assert_ok().contains(BAD));
    assert_eq!(answer.header("x-airs-category"), Some("malicious"));
    assert_eq!(answer.header("x-airs-blocked"), Some("false"));
}

#[tokio::test]
async fn neither_side_can_forge_the_verdict_headers() {
    let names = ["x-airs-scan-id", "x-airs-category", "x-airs-blocked", "x-airs-unscanned"];
    let forge = |reply: Reply| names.iter().fold(reply, |reply, name| reply.header(name, "forged"));
    let replies = [
        Reply::json(&Format::OpenAiChat.reply("Hi")),
        Reply::stream(Format::OpenAiChat, &["Hi"]),
        Reply::json(&json!({"error": {"message": "Busy"}})).status(429),
        Reply::new(204),
    ];
    for mode in ReplyMode::BOTH {
        let builder = Stack::builder().reply_mode(mode).policy("skip_paths: [/skipped]");
        let stack = builder.config("policies: {lax: {profile: alert}}").start().await;
        for reply in &replies {
            stack.model.script(forge(reply.clone()));
            for call in [stack.chat("Hi"), stack.get("/v1/models"), stack.post("/skipped").body("{}")] {
                let call =
                    names.iter().fold(call, |call, name| call.header(name, "forged").header(name, "forged"));
                let answer = call.send().await;
                assert!(!answer.contains("forged"), "{mode:?}: {answer:?}");
                let received = stack.model.take_requests().remove(0);
                assert!(received.headers.values().all(|value| value != "forged"), "{received:?}");
            }
        }
        stack
            .chat(INJECTION)
            .header("x-airs-policy", "lax")
            .send()
            .await
            .assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn an_https_upstream_is_verified_and_sees_its_own_host() {
    let certificates = Certificates::localhost();
    for flags in [&[][..], &["--upstream-http2"]] {
        let stack = Stack::builder().https_model(&certificates).envoy_flags(flags).start().await;
        assert!(
            stack.chat("Hi").header("host", "gateway.example").send().await.assert_ok().contains(Model::TEXT)
        );
        assert_eq!(stack.model.last_request().host, format!("localhost:{}", stack.model.address().port()));
        stack.model.say(BAD);
        stack.chat("Hi").send().await.assert_refused(403, "response_blocked");
    }

    let stack = Stack::builder().https_model(&Certificates::for_names(&["other.example"])).start().await;
    assert_eq!(stack.chat("Hi").send().await.status, 503);
    stack.assert_model_not_reached();
}
