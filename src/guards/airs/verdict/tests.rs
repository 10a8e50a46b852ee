use serde_json::{Value, json};

use super::super::scan_text::ScanText;
use super::*;

fn verdict(reply: &Value) -> Verdict {
    Verdict::parse(reply.to_string().as_bytes()).unwrap()
}

/// The marks on the reply `pin 12`, sent with a prompt, under `mask_on_block`. `None` is a block.
fn marks_on_reply(reply: Value) -> Option<Vec<Mark>> {
    let mut scan_text = ScanText::default();
    scan_text.line("", 0, "pin 12");
    let scan = Scan {
        profile: "p",
        content: Content::Response { text: Piece::whole(scan_text), prompt: Some("7?") },
    };
    verdict(&reply).pass(&scan, true).map(|pass| pass.marks)
}

#[test]
fn only_the_action_is_required_and_a_block_survives_any_oddity() {
    assert_eq!(marks_on_reply(json!({"action": "allow", "errors": null, "tool_detected": {}})), Some(vec![]));
    assert_eq!(marks_on_reply(json!({"action": "BLOCK", "errors": 7})), None);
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
        assert!(verdict(&json!({"action": "allow", field: value})).degraded(), "{field}");
    }
}

#[test]
fn a_block_becomes_a_mask_only_if_every_finding_is_masked() {
    let block = |prompt: Value, response: Value, copy: Value| {
        marks_on_reply(json!({"action": "block", "prompt_detected": prompt, "response_detected": response,
            "response_masked_data": {"data": copy}}))
    };
    let (dlp, none) = (|| json!({"dlp": true, "agent": false}), || json!({}));
    assert_eq!(block(none(), dlp(), json!("pin XX")), Some(vec![(0, 4..6)]));
    assert_eq!(block(dlp(), none(), json!(null)), Some(vec![]), "the prompt is only context");
    assert_eq!(block(dlp(), dlp(), json!(null)), None);
    assert_eq!(block(none(), dlp(), json!("pin 12")), None);
    assert_eq!(block(none(), none(), json!("pin XX")), None);
    assert_eq!(block(json!({"new detector!": true}), dlp(), json!("pin XX")), None);
}

#[test]
fn an_allow_that_speaks_of_a_mask_must_have_one() {
    assert_eq!(marks_on_reply(json!({"action": "allow", "response_detected": {"dlp": true}})), Some(vec![]));
    assert_eq!(marks_on_reply(json!({"action": "allow", "response_masked_data": {}})), Some(vec![]));
    assert_eq!(marks_on_reply(json!({"action": "allow", "masked": true})), None);
    let entries = json!({"detection_entries": [{"masked_data": {"data": "pin XX"}}]});
    assert_eq!(
        marks_on_reply(json!({"action": "allow", "tool_detected": {"output_detected": entries}})),
        None
    );
}

#[test]
fn only_short_safe_words_are_kept() {
    let flags: serde_json::Map<_, _> = (0..500).map(|n| (format!("d{n}"), json!(true))).collect();
    let verdict =
        verdict(&json!({"action": "block", "scan_id": "a\r\nset-cookie: b", "category": "a prompt",
        "prompt_detected": {"my card is 12": true}, "response_detected": flags}));
    assert_eq!((verdict.scan_id(), verdict.category()), (None, None));
    assert_eq!(verdict.detectors().next().unwrap(), "unknown");
    assert_eq!(verdict.detectors().count(), 1 + MOST_DETECTORS);
}
