use testkit::{BAD, Fault, INJECTION, PII, PII_MASKED};

use super::*;

fn with_pii() -> Vec<Segment> {
    let text = |before: &str| format!("{before} {PII} é");
    let arguments = format!("{{\"note\":\"\"a\"\n{PII}\"}}");
    let literals = Some(vec![2..6, 9..arguments.len() - 2]);
    vec![
        history(Kind::System, &text("系统")),
        of_tool(0, history(Kind::ToolDefinition, "tool0")),
        of_tool(0, history(Kind::ToolDefinition, &text("Bills \"them\""))),
        history(Kind::User, &text("Twice")),
        history(Kind::Assistant, &text("Noted")),
        of_tool(1, history(Kind::ToolResult, &text("Old"))),
        of_tool(2, Segment { literals, ..history(Kind::ToolCall, &arguments) }),
        of_tool(2, newest(Kind::ToolResult, &text("Paid"))),
        of_tool(2, newest(Kind::ToolResult, &text("Paid"))),
        newest(Kind::User, &text("Twice")),
        newest(Kind::User, "Nothing here"),
    ]
}

#[tokio::test]
async fn masks_reach_every_kind_of_segment_exactly() {
    let segments = with_pii();
    let expected: Vec<_> = segments.iter().map(|segment| segment.text.replace(PII, PII_MASKED)).collect();
    for policy in ["profile: mask-allow", "{profile: mask-block, mask_on_block: true}"] {
        for fault in [None, Some(Fault::ToolOutputMaskWithoutData)] {
            let rig = Rig::new(policy);
            fault.into_iter().for_each(|fault| rig.airs.fail(fault));
            assert_eq!(rig.masked(Phase::Prompt, &segments).await, expected, "{policy}");
            assert_eq!(rig.masked(Phase::Prompt, &segments).await, expected, "{policy}, from the cache");
            rig.airs.assert_requests_match_spec();
        }
    }
}

#[tokio::test]
async fn a_mask_that_is_inexact_or_not_the_only_finding_is_a_block() {
    let rig = Rig::new("{profile: mask-block, mask_on_block: true, on_scanner_error: allow}");
    assert_eq!(rig.ask(&format!("{PII}. {INJECTION}")).await, Finding::Blocked);
    for fault in [Fault::MaskWithoutData, Fault::MaskWrongLength, Fault::DegradedBlock] {
        rig.airs.fail(fault.clone());
        assert_eq!(rig.ask(PII).await, Finding::Blocked, "{fault:?}");
        assert_eq!(
            rig.find(&[of_tool(0, newest(Kind::ToolResult, PII))]).await,
            Finding::Blocked,
            "{fault:?}"
        );
    }
    assert_eq!(Rig::new("profile: mask-block").ask(PII).await, Finding::Blocked);
}

#[tokio::test]
async fn a_match_on_the_border_of_two_pieces_is_found_and_masked() {
    let rig = Rig::new("profile: mask-allow");
    for shift in [3, 12, 1030] {
        let text = |middle: &str| format!("{}{middle}{}", "-".repeat(100_000 - shift), "-".repeat(2000));
        assert_eq!(rig.ask(&text(BAD)).await, Finding::Blocked);
        let masked = rig.masked(Phase::Prompt, &[newest(Kind::User, &text(PII))]).await;
        assert!(masked == [text(PII_MASKED)], "shift {shift}");
    }
}

#[tokio::test]
async fn the_masks_of_good_scans_outlast_a_failed_one() {
    let rig = Rig::with("profile: mask-allow", |config| config.airs.retries = 0);
    rig.airs.fail_when(Fault::Status(500), |scan| scan.tool_event().is_some());
    let segments = [newest(Kind::User, PII), of_tool(0, newest(Kind::ToolResult, "ok"))];
    assert_eq!(rig.find(&segments).await, Finding::Unavailable(vec![vec![0..PII.len()]]));
}
