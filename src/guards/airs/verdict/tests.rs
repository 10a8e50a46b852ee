use serde_json::json;

use super::*;

fn verdict(reply: &Value) -> Verdict {
    Verdict::parse(reply.to_string().as_bytes()).unwrap()
}

#[test]
fn only_the_action_is_required_and_a_block_survives_any_oddity() {
    assert_eq!(
        verdict(&json!({"action": "allow", "errors": null, "tool_detected": {}})).action,
        Action::Allow
    );
    assert_eq!(verdict(&json!({"action": "BLOCK", "errors": 7})).action, Action::Block);
    for odd in ["{}", "[\"allow\"]", r#"{"action":"alert"}"#, r#"{"action":"allow","error":"yes"}"#] {
        assert!(Verdict::parse(odd.as_bytes()).is_none(), "{odd}");
    }
}

#[test]
fn any_sign_of_a_failed_detector_is_degradation() {
    for (field, value) in [
        ("error", json!(true)),
        ("timeout", json!(true)),
        ("errors", json!([{}])),
        ("category", json!("timeout")),
    ] {
        assert!(verdict(&json!({"action": "allow", field: value})).is_degraded(), "{field}");
    }
}

#[test]
fn only_short_safe_words_are_kept() {
    let flags: serde_json::Map<_, _> = (0..500).map(|n| (format!("d{n}"), json!(true))).collect();
    let verdict =
        verdict(&json!({"action": "block", "scan_id": "a\r\nset-cookie: b", "category": "a prompt",
        "prompt_detected": {"my card is 12": true}, "response_detected": flags}));
    assert_eq!((verdict.scan_id(), verdict.category()), (None, None));
    assert_eq!(verdict.detectors().next().unwrap(), "unknown");
    assert_eq!(verdict.detectors().count(), 1 + MOST_NAMES);
}

#[test]
fn the_reasons_are_read_and_odd_ones_do_no_harm() {
    let verdict = verdict(&json!({"action": "allow", "report_id": 7,
        "prompt_detection_details": {"topic_guardrails_details": {"allowed_topics": ["tides"], "blocked_topics": ["Bets"]}},
        "response_detection_details": {"toxic_content_details": {"toxic_categories": ["a\nb", 3, "Violent Crimes"]}},
        "response_masked_data": {"pattern_detections": [{"pattern": "Tax Id", "locations": "none"}, 5]},
        "tool_detected": {"summary": {"threats": ["context poisoning"], "details": []}}}));
    assert_eq!(Vec::from_iter(verdict.threats()), ["Bets", "Violent Crimes", "context poisoning"]);
    assert_eq!((Vec::from_iter(verdict.pattern_names()), verdict.report_id()), (vec!["Tax Id"], None));
}
