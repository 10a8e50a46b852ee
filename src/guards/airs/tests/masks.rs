use testkit::airs::PASSPORT;
use testkit::{BAD, Fault, INJECTION, PII, PII_MASKED};

use super::*;
use crate::outcome::Edits;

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
            if let Some(fault) = fault {
                rig.airs.fail(fault);
            }
            assert_eq!(rig.masked(Phase::Prompt, &segments).await, expected, "{policy}");
            assert_eq!(rig.masked(Phase::Prompt, &segments).await, expected, "{policy}, from the cache");
            for scan in rig.airs.scans().iter().filter(|scan| scan.prompt().is_some()) {
                assert!(
                    !["Bills", "Old", "note", "Paid"].iter().any(|of_tool| scan.contains(of_tool)),
                    "{scan:?}"
                );
            }
            rig.airs.assert_requests_match_spec();
        }
    }
}

#[tokio::test]
async fn a_mask_that_is_inexact_or_not_the_only_finding_is_a_block() {
    let rig = Rig::new("{profile: mask-block, mask_on_block: true, on_scanner_error: allow}");
    assert_eq!(rig.ask(&format!("{PII}. {INJECTION}")).await, BLOCKED);
    for fault in [Fault::MaskWithoutData, Fault::MaskWrongLength, Fault::DegradedBlock] {
        rig.airs.fail(fault.clone());
        assert_eq!(rig.ask(PII).await, BLOCKED, "{fault:?}");
        assert_eq!(rig.find(&[of_tool(0, newest(Kind::ToolResult, PII))]).await, BLOCKED, "{fault:?}");
    }
    assert_eq!(Rig::new("profile: mask-block").ask(PII).await, BLOCKED);
}

#[tokio::test]
async fn a_match_on_the_border_of_two_pieces_is_found_and_masked() {
    let rig = Rig::new("profile: mask-allow");
    for shift in [3, 12, 1030] {
        let text = |middle: &str| format!("{}{middle}{}", "-".repeat(100_000 - shift), "-".repeat(2000));
        assert_eq!(rig.ask(&text(BAD)).await, BLOCKED);
        let masked = rig.masked(Phase::Prompt, &[newest(Kind::User, &text(PII))]).await;
        assert!(masked == [text(PII_MASKED)], "shift {shift}");
    }
}

#[tokio::test]
async fn the_masks_of_good_scans_outlast_a_failed_one() {
    let rig = Rig::with("profile: mask-allow", |config| config.airs.retries = 0);
    rig.airs.fail_when(Fault::Status(500), |scan| scan.tool_event().is_some());
    let segments = [newest(Kind::User, PII), of_tool(0, newest(Kind::ToolResult, "ok"))];
    assert_eq!(rig.find(&segments).await, Ending::Outage(vec![edit(0..PII.len(), "CARD", false)]));
}

fn edit(range: std::ops::Range<usize>, label: &str, is_required: bool) -> Outcome {
    Outcome::of(Edits::new([(range, Some(label.into()))], is_required))
}

#[tokio::test]
async fn a_value_is_one_range_with_one_label_wherever_it_is() {
    for (policy, is_required) in
        [("profile: mask-allow", false), ("{profile: mask-block, mask_on_block: true}", true)]
    {
        let rig = Rig::new(policy);
        rig.airs.fail(Fault::ToolOutputMaskWithoutData);
        for (value, label) in [(PII, "CARD"), (PASSPORT, "PASSPORT_US")] {
            let text = format!("😀\"X{value}X");
            let segments = [Kind::User, Kind::ToolDefinition, Kind::ToolCall, Kind::ToolResult]
                .map(|kind| of_tool(usize::from(kind == Kind::ToolDefinition), history(kind, &text)));
            let expected = Ending::Judged(vec![edit(6..6 + value.len(), label, is_required); 4]);
            assert_eq!(rig.find(&segments).await, expected, "{policy}");
            let (ending, evidence) = rig.judge(Phase::Prompt, &segments).await;
            assert_eq!((ending, evidence.scans), (expected, 0), "{policy}, from the cache");
        }
    }
}

#[tokio::test]
async fn masked_tool_traffic_passes_only_if_it_is_then_allowed() {
    let policy = "{profile: mask-block, mask_on_block: true, on_scanner_error: allow}";
    let rig = Rig::with(policy, |config| config.airs.retries = 0);
    let result = |text: &str| [of_tool(0, newest(Kind::ToolResult, text))];
    assert_eq!(rig.masked(Phase::Prompt, &result(PII)).await, [PII_MASKED]);
    let scans = rig.airs.take_scans();
    assert_eq!((scans.len(), &scans[1].tool_event().unwrap()["output"]), (2, &PII_MASKED.into()));

    assert_eq!(rig.find(&result(&format!("{PII}. {INJECTION}"))).await, BLOCKED);
    rig.airs.fail_after(1, Fault::Status(500));
    assert_eq!(rig.find(&result(PII)).await, Ending::Refused(Code::ScannerUnavailable));
}

#[tokio::test]
async fn masks_reach_the_parts_of_split_and_packed_events() {
    let rig = Rig::new("{profile: mask-block, mask_on_block: true}");
    rig.airs.fail(Fault::ToolOutputMaskWithoutData);
    let long = format!("{PII} {0}{PII} {0}{PII}", "a \"b\"\n".repeat(12_000));
    let kinds = [Kind::ToolDefinition, Kind::ToolCall, Kind::ToolResult];
    let mut segments =
        Vec::from_iter(kinds.into_iter().enumerate().map(|(n, kind)| of_tool(n, history(kind, &long))));
    segments.extend((3..9).map(|n| named(n, "pay", history(kinds[1 + n % 2], &format!("{n}: {PII}")))));
    let expected: Vec<_> = segments.iter().map(|segment| segment.text.replace(PII, PII_MASKED)).collect();
    assert!(rig.masked(Phase::Prompt, &segments).await == expected);
}
