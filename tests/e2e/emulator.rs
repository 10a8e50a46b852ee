//! The AIRS emulator itself: every other test relies on it being as strict as the real service.

use std::time::Duration;

use serde_json::{Value, json};
use testkit::airs::{self, ALERT, BLOCK, CLAIM, DESTRUCTIVE_SQL, MASK_ALLOW, MASK_BLOCK, spec};
use testkit::{BAD, Call, Emulator, Fault, INJECTION, PII, PII_DIGITS, PII_MASKED, RetryAfter, wait_until};

#[tokio::test]
async fn each_profile_gives_its_action_and_mask() {
    let emulator = Emulator::start();
    let card = format!("Café {PII}.");
    let both = format!("{card} {INJECTION}");
    let cases = [
        (BLOCK, "Hello", "allow", "benign", false),
        (BLOCK, &card, "block", "malicious", false),
        (ALERT, &both, "allow", "malicious", false),
        (MASK_BLOCK, &card, "block", "malicious", true),
        (MASK_ALLOW, &card, "allow", "malicious", true),
        (MASK_ALLOW, &both, "block", "malicious", true),
    ];
    for (profile, prompt, action, category, masked) in cases {
        let verdict = judge(&emulator, profile, json!({"prompt": prompt})).await;
        assert_eq!(
            (&verdict["action"], &verdict["category"]),
            (&json!(action), &json!(category)),
            "{verdict}"
        );
        let mask = &verdict["prompt_masked_data"];
        assert_eq!(mask["data"].as_str(), masked.then(|| prompt.replace(PII, PII_MASKED)).as_deref());
        if masked {
            assert_eq!(mask["pattern_detections"][0]["locations"], json!([[5, 23]]));
        }
    }
}

#[tokio::test]
async fn only_the_last_element_is_judged_and_a_response_is_never_an_injection() {
    let emulator = Emulator::start();
    let mut earlier = request(BLOCK, json!({"prompt": "Hello"}));
    earlier["contents"] = json!([{"prompt": BAD}, {"prompt": "Hello"}]);
    assert_eq!(call(&emulator, &earlier).send().await.json()["action"], "allow");
    assert_eq!(emulator.stats().billed_characters, BAD.len() + 5);
    assert_eq!(judge(&emulator, BLOCK, json!({"response": INJECTION})).await["action"], "allow");
    assert_eq!(judge(&emulator, BLOCK, json!({"response": BAD})).await["action"], "block");
}

#[tokio::test]
async fn tool_events_are_decoded_and_masked() {
    let emulator = Emulator::start();
    let escaped = tool_event("tools/call", "input", r#"{"q":"\ud83d\ude00 \u007aorblax"}"#);
    assert_eq!(judge(&emulator, BLOCK, escaped).await["action"], "block");

    let output = format!(r#"{{"a":"\n4111-1111-1111-1111","b":{PII_DIGITS}}}"#);
    let verdict = judge(&emulator, MASK_ALLOW, tool_event("tools/call", "output", &output)).await;
    let tool = &verdict["tool_detected"];
    assert_eq!(tool["input_detected"], json!({"detection_entries": null}));
    let masked = &tool["output_detected"]["detection_entries"][0]["masked_data"]["data"];
    assert_eq!(*masked, format!(r#"{{"a":"\n{PII_MASKED}","b":XXXXXXXXXXXXXXXX}}"#));
}

#[tokio::test]
async fn each_detector_runs_only_where_it_does_in_airs() {
    let emulator = Emulator::start();
    for (content, action) in [
        (json!({"prompt": DESTRUCTIVE_SQL}), "allow"),
        (json!({"response": DESTRUCTIVE_SQL}), "block"),
        (tool_event("tools/call", "input", DESTRUCTIVE_SQL), "block"),
        (json!({"prompt": INJECTION, "response": "Hello"}), "block"),
        (json!({"prompt": "When?", "response": CLAIM}), "allow"),
        (json!({"prompt": "When?", "response": CLAIM, "context": CLAIM}), "allow"),
        (json!({"prompt": "When?", "response": CLAIM, "context": "At noon."}), "block"),
    ] {
        assert_eq!(judge(&emulator, BLOCK, content.clone()).await["action"], action, "{content}");
    }
    let verdict = judge(&emulator, MASK_BLOCK, tool_event("tools/call", "input", PII)).await;
    let flags = &verdict["tool_detected"]["summary"]["detections"];
    assert!(["dlp", "injection", "agent"].iter().all(|&name| flags[name] == true), "{flags}");
}

#[tokio::test]
async fn a_burst_is_throttled() {
    let emulator = Emulator::start();
    emulator.throttle(2, Duration::from_secs(600));
    for status in [200, 200, 429] {
        assert_eq!(call(&emulator, &request(BLOCK, json!({"prompt": "Hello"}))).send().await.status, status);
    }
}

#[tokio::test]
async fn requests_that_airs_refuses_are_refused() {
    let emulator = Emulator::start();
    let hello = request(BLOCK, json!({"prompt": "Hello"}));
    let mut long_id = hello.clone();
    long_id["session_id"] = "s".repeat(101).into();
    let invalid = [
        long_id,
        request("no-such-profile", json!({"prompt": "Hello"})),
        request(BLOCK, json!({"prompt": ""})),
        request(BLOCK, json!({"context": "alone"})),
        request(BLOCK, json!({"context": "c", "prompt": "p", "response": "r".repeat(20_001)})),
        request(BLOCK, json!({"prompt": "https://example.com ".repeat(101)})),
        request(BLOCK, json!({"prompt": "a".repeat(2_097_153)})),
        request(BLOCK, tool_event("resources/read", "output", "text")),
        request(BLOCK, tool_event("tools/list", "output", r#"{"tools":[]}"#)),
    ];
    for (index, body) in invalid.iter().enumerate() {
        assert_eq!(call(&emulator, body).send().await.status, 400, "request {index}");
    }
    assert_eq!(call(&emulator, &hello).body(vec![b'x'; 3_500_000]).send().await.status, 413);

    let anonymous = Call::new(emulator.address(), "POST", airs::SCAN_PATH).json(&hello);
    assert_eq!(anonymous.clone().send().await.status, 401);
    let with_token = anonymous.header("authorization", format!("Bearer {}", airs::TOKEN));
    with_token.clone().send().await.assert_ok();
    emulator.set_key("rotated");
    assert_eq!(with_token.header("x-pan-token", airs::KEY).send().await.status, 403);
}

#[tokio::test]
async fn faults_come_in_order_and_calls_are_counted() {
    let emulator = Emulator::start();
    let card = call(&emulator, &request(MASK_ALLOW, json!({"prompt": format!("{PII}, yes")})));
    for fault in [Fault::Reset, Fault::RateLimited(RetryAfter::Header(2)), Fault::MaskOverrun, Fault::Hang] {
        emulator.fail_next(1, fault);
    }
    assert!(card.clone().try_open().await.is_err());
    assert_eq!(card.clone().send().await.header("retry-after"), Some("2"));
    assert_eq!(card.clone().send().await.json()["prompt_masked_data"]["data"], format!("{PII_MASKED}X yes"));

    let hanging = tokio::spawn(card.clone().send());
    wait_until("the hanging scan", || emulator.stats().in_flight == 1).await;
    card.send().await.assert_ok();
    hanging.abort();
    wait_until("its cancellation", || emulator.stats().cancelled == 1).await;
    let stats = Call::new(emulator.address(), "GET", "/stats").send().await.json();
    assert_eq!((&stats["scans"], &stats["most_in_flight"]), (&json!(5), &json!(2)));
}

#[tokio::test]
async fn verdicts_match_the_openapi_file() {
    let emulator = Emulator::start();
    let nasty = format!("{INJECTION} {BAD} {PII}");
    let contents = [
        json!({"prompt": "Hello"}),
        json!({"prompt": nasty, "response": nasty}),
        tool_event("tools/call", "output", &nasty),
        tool_event("tools/list", "output", &json!([{"name": "lookup", "description": nasty}]).to_string()),
    ];
    let mut verdicts = Vec::new();
    for fault in [None, Some(Fault::DegradedAllow), Some(Fault::MaskWithoutData)] {
        if let Some(fault) = fault {
            emulator.fail(fault);
        }
        for content in &contents {
            verdicts.push(judge(&emulator, MASK_BLOCK, content.clone()).await);
        }
    }
    // The last value shows that the check can fail.
    let incomplete = json!({"action": "allow"});
    let values: Vec<_> = verdicts.iter().chain([&incomplete]).collect();
    let Some(violations) = spec::violations("ScanResponse", &values) else { return };
    let of_last = |line: &String| line.starts_with(&format!("value {},", verdicts.len()));
    assert!(!violations.is_empty() && violations.iter().all(of_last), "{violations:#?}");
    emulator.assert_requests_match_spec();
}

async fn judge(emulator: &Emulator, profile: &str, content: Value) -> Value {
    call(emulator, &request(profile, content)).send().await.assert_ok().json()
}

fn call(emulator: &Emulator, body: &Value) -> Call {
    Call::new(emulator.address(), "POST", airs::SCAN_PATH).header("x-pan-token", airs::KEY).json(body)
}

fn request(profile: &str, content: Value) -> Value {
    json!({"ai_profile": {"profile_name": profile}, "contents": [content]})
}

fn tool_event(method: &str, side: &str, text: &str) -> Value {
    json!({"tool_event": {"metadata": {"ecosystem": "mcp", "method": method, "server_name": "wiki"}, side: text}})
}
