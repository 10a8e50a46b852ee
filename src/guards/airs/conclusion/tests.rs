use serde_json::{Value, json};

use super::super::scan::{Content, Context};
use super::super::scan_text::ScanText;
use super::Conclusion::*;
use super::*;

fn piece() -> Piece<'static> {
    let mut scan_text = ScanText::default();
    scan_text.line("", 0, "pin 12", 0..6);
    Piece::whole(scan_text)
}

/// The conclusion for the reply `pin 12`, sent with a prompt, under `mask_on_block`.
fn on_reply(reply: Value) -> Conclusion {
    let content =
        Content::Response { text: piece(), context: Context { prompt: Some("7?"), grounding: None } };
    let mut verdict = Verdict::parse(reply.to_string().as_bytes()).unwrap();
    verdict.leave_out_prompt();
    conclude(&verdict, &Scan { profile: "p", content }, true)
}

fn on_tool_output(entry: Value, mask_on_block: bool) -> Conclusion {
    let reply =
        json!({"action": "block", "tool_detected": {"output_detected": {"detection_entries": [entry]}}});
    let content = Content::ToolCall { name: "t", input: None, output: Some(piece()) };
    conclude(
        &Verdict::parse(reply.to_string().as_bytes()).unwrap(),
        &Scan { profile: "p", content },
        mask_on_block,
    )
}

fn pin(is_required: bool) -> Masks {
    Masks {
        marks: vec![Mark { segment: 0, range: 4..6, label: None }],
        is_required,
        lacks_output_mask: false,
    }
}

#[test]
fn a_block_becomes_a_mask_only_if_every_finding_is_masked() {
    let block = |prompt: Value, response: Value, copy: Value| {
        on_reply(json!({"action": "block", "prompt_detected": prompt, "response_detected": response,
            "response_masked_data": {"data": copy}}))
    };
    let (dlp, none) = (|| json!({"dlp": true, "agent": false}), || json!({}));
    assert_eq!(block(none(), dlp(), json!("pin XX")), Pass(pin(true)));
    assert_eq!(block(dlp(), dlp(), json!(null)), Block);
    assert_eq!(block(none(), dlp(), json!("pin 12")), Block);
    assert_eq!(block(none(), none(), json!("pin XX")), Block);
    assert_eq!(block(none(), json!({"dlp": true, "new detector!": true}), json!("pin XX")), Block);
    assert_eq!(block(none(), json!({"dlp": true, "agent": true}), json!("pin XX")), Block);
}

#[test]
fn a_flag_on_the_context_blocks_no_reply() {
    let block = |response: Value| {
        on_reply(
            json!({"action": "block", "category": "malicious", "masked": true, "response_detected": response,
            "prompt_detected": {"injection": true}, "prompt_masked_data": {"data": "X?"}}),
        )
    };
    assert_eq!(block(json!({"toxic_content": false})), Pass(Masks::default()));
    assert_eq!(block(json!({"toxic_content": true})), RescanWithoutContext);
}

#[test]
fn a_block_with_a_failed_detector_and_no_finding_is_an_outage() {
    assert_eq!(on_reply(json!({"action": "block", "category": "timeout"})), Outage(Masks::default()));
    assert_eq!(on_reply(json!({"action": "block", "category": "malicious", "timeout": true})), Block);
    assert_eq!(
        on_reply(json!({"action": "block", "timeout": true, "response_detected": {"dlp": true}})),
        Block
    );
    assert_eq!(on_reply(json!({"action": "block"})), Block);
}

#[test]
fn an_allow_that_speaks_of_a_mask_must_have_one() {
    let clean = Pass(Masks::default());
    assert_eq!(on_reply(json!({"action": "allow", "response_detected": {"dlp": true}})), clean);
    assert_eq!(on_reply(json!({"action": "allow", "response_masked_data": {}})), clean);
    assert_eq!(
        on_reply(json!({"action": "allow", "response_masked_data": {"data": "pin XX"}})),
        Pass(pin(false))
    );
    assert_eq!(on_reply(json!({"action": "allow", "masked": true})), Block);
    let entries = json!({"detection_entries": [{"masked_data": {"data": "pin XX"}}]});
    assert_eq!(on_reply(json!({"action": "allow", "tool_detected": {"output_detected": entries}})), Block);
}

#[test]
fn data_in_a_tool_event_is_masked_and_scanned_again() {
    let recorded = json!({"dlp": true, "injection": true, "agent": true});
    let entry = json!({"detections": recorded, "masked_data": {"data": "pin XX"}});
    assert_eq!(on_tool_output(entry.clone(), true), RescanMasked(pin(true)));
    assert_eq!(on_tool_output(entry, false), Block);
    assert_eq!(
        on_tool_output(json!({"detections": recorded}), true),
        RescanMasked(Masks { marks: vec![], is_required: true, lacks_output_mask: true })
    );
    let with_more =
        json!({"detections": {"dlp": true, "db_security": true}, "masked_data": {"data": "pin XX"}});
    assert_eq!(on_tool_output(with_more, true), Block);
}
