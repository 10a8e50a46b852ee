use std::time::Duration;

use testkit::formats::prose;
use testkit::{BAD, Fault, INJECTION, PII, wait_until};

use super::*;
use crate::outcome::NOTICE;

const REPLACE: &str = "{profile: block, on_blocked_context: replace}";

fn rig(policy: &str) -> Rig {
    Rig::with(policy, |config| (config.airs.requests_per_second, config.airs.retries) = (0, 0))
}

/// So many earlier messages, of which some have this text added, and a new question.
fn conversation(length: usize, additions: &[(usize, &str)]) -> Vec<Segment> {
    let kinds = [Kind::User, Kind::Assistant];
    let mut segments: Vec<_> = (0..length).map(|n| history(kinds[n % 2], &format!("Message {n}."))).collect();
    for (index, text) in additions {
        segments[*index].text.push_str(text);
    }
    segments.push(newest(Kind::User, "And now?"));
    segments
}

impl Rig {
    /// The segments to replace in a request that must pass.
    async fn replaced(&self, segments: &[Segment]) -> (Vec<usize>, Evidence) {
        let (ending, evidence) = self.judge(Phase::Prompt, segments).await;
        let Ending::Judged(outcomes) = ending else { panic!("{ending:?}") };
        ((0..outcomes.len()).filter(|&index| outcomes[index] == Outcome::Block).collect(), evidence)
    }

    /// The suspects of a request that must be blocked, and how many scans it took.
    async fn refused(&self, segments: &[Segment]) -> (Vec<usize>, u32) {
        let (ending, evidence) = self.judge(Phase::Prompt, segments).await;
        assert_eq!(ending, BLOCKED);
        (evidence.suspects, evidence.scans)
    }
}

#[tokio::test]
async fn one_bad_message_among_200_takes_three_rounds_and_later_turns_pay_nothing() {
    let rig = rig(REPLACE);
    let segments = conversation(200, &[(77, BAD)]);
    // Scans that are in flight together make a round: each is answered only when all of them have arrived.
    let rounds = async {
        for scans in [1, 1 + 29, 1 + 29 + 2] {
            wait_until("a round of scans", || rig.airs.stats().scans == scans).await;
            rig.airs.answer_waiting();
        }
    };
    rig.airs.pause();
    let ((replaced, first), ()) = tokio::join!(rig.replaced(&segments), rounds);
    assert_eq!((replaced, first.scans, first.remembered_blocks), (vec![77], 32, vec![]));
    let as_forwarded = format!("user: Message 76.\nassistant: {NOTICE}\nuser: Message 78.");
    let scans = rig.airs.take_scans();
    assert!(
        scans
            .iter()
            .any(|scan| ["Message 0.", &as_forwarded, "And now?"].iter().all(|text| scan.contains(text)))
    );

    rig.airs.resume();
    let (replaced, later) = rig.replaced(&segments).await;
    assert_eq!((replaced, later.remembered_blocks), (vec![77], vec![77]));
    assert_eq!(Vec::from_iter(rig.airs.scans().iter().map(|scan| scan.prompt())), [Some("And now?")]);
    assert_eq!(
        (&later.scan_ids[0], later.category, later.detectors),
        (&first.scan_ids[0], first.category, first.detectors)
    );
}

#[tokio::test]
async fn one_bad_item_of_any_kind_takes_at_most_40_scans() {
    let mut segments = Vec::new();
    for n in 0..20 {
        segments.push(of_tool(1000 + n, history(Kind::ToolDefinition, &format!("Does {n}."))));
    }
    for n in 0..20 {
        let name = format!("tool{}", n % 16);
        segments.push(named(n, &name, history(Kind::ToolCall, &format!("file {n}"))));
        segments.push(named(n, &name, history(Kind::ToolResult, &format!("line {n}"))));
    }
    segments.extend(conversation(160, &[]));
    for bad in [3, 20, 21, 58, 59, 60, 219] {
        let mut segments = segments.clone();
        segments[bad].text.push_str(INJECTION);
        let (replaced, evidence) = rig(REPLACE).replaced(&segments).await;
        assert!(replaced == [bad] && evidence.scans <= 40, "{bad}: {replaced:?} in {}", evidence.scans);
    }
}

#[tokio::test]
async fn a_few_bad_messages_are_replaced_and_too_many_are_refused() {
    let rig = rig(REPLACE);
    for (length, bad) in [(4, vec![1, 2]), (200, vec![3, 4]), (200, vec![0, 31, 62, 93, 199])] {
        let mut segments = conversation(length, &Vec::from_iter(bad.iter().map(|&index| (index, BAD))));
        // Nothing is known from the case before.
        for segment in &mut segments {
            segment.text.push_str(&format!(" {bad:?}"));
        }
        assert_eq!(rig.replaced(&segments).await.0, bad);
    }
    let many = Vec::from_iter((0..200).step_by(4).map(|index| (index, BAD)));
    assert_eq!(rig.refused(&conversation(200, &many)).await.1, 1 + 100);
}

#[tokio::test]
async fn an_attack_that_needs_two_messages_is_never_forwarded() {
    let cases: [&[(usize, &str)]; 4] = [
        &[(10, "alpha"), (11, "omega")],
        &[(10, "alpha"), (90, "omega")],
        &[(10, "alpha"), (50, BAD), (90, "omega")],
        &[(10, "alpha"), (50, &format!("{0} {BAD} {0}", prose(150_000))), (90, "omega")],
    ];
    for additions in cases {
        let rig = rig(REPLACE);
        rig.airs.add_joint_trigger(&["alpha", "omega"]);
        for _turn in 0..2 {
            rig.refused(&conversation(100, additions)).await;
        }
    }
}

#[tokio::test]
async fn a_result_with_its_own_event_needs_no_search_and_cancels_no_scan() {
    let rig = rig(REPLACE);
    let call = of_tool(0, history(Kind::ToolCall, "cat notes"));
    rig.replaced(std::slice::from_ref(&call)).await;
    let segments = [call, of_tool(0, newest(Kind::ToolResult, INJECTION)), newest(Kind::User, "Go on")];
    let (replaced, evidence) = rig.replaced(&segments).await;
    assert_eq!((replaced, evidence.scans, rig.airs.stats().cancelled), (vec![1], 2, 0));
}

#[tokio::test]
async fn a_blocked_call_does_not_go_along_with_its_result_again() {
    let rig = rig(REPLACE);
    let segments = [of_tool(0, history(Kind::ToolCall, BAD)), of_tool(0, newest(Kind::ToolResult, "ok"))];
    assert_eq!(rig.replaced(&segments).await.0, [0]);
    assert_eq!(rig.airs.take_scans()[1].tool_event().unwrap()["input"], "{}");
    assert_eq!(rig.replaced(&segments).await.0, [0]);
    assert!(!rig.airs.scans().iter().any(|scan| scan.contains(BAD)));
}

#[tokio::test]
async fn a_call_that_only_needs_a_mask_is_not_replaced_with_its_result() {
    let rig = rig("{profile: mask-allow, on_blocked_context: replace}");
    let segments = [of_tool(0, history(Kind::ToolCall, PII)), of_tool(0, newest(Kind::ToolResult, BAD))];
    let Ending::Judged(outcomes) = rig.find(&segments).await else { panic!("refused") };
    assert!(outcomes[0].ranges().len() == 1 && outcomes[1] == Outcome::Block, "{outcomes:?}");
}

#[tokio::test]
async fn a_blocked_definition_goes_whole_and_takes_no_namesake_with_it() {
    let rig = rig(REPLACE);
    let tools = |description| {
        [(0, "tool0"), (0, description), (1, "tool1")]
            .map(|(group, text)| of_tool(group, history(Kind::ToolDefinition, text)))
    };
    for phase in [Phase::Response, Phase::Prompt] {
        let (ending, evidence) = rig.judge(phase, &tools(INJECTION)).await;
        assert_eq!(ending, Ending::Judged(vec![Outcome::Block; 2]));
        assert_eq!(evidence.scans == 0, phase == Phase::Prompt);
    }
    assert_eq!(rig.find(&tools("Reads.")).await, CLEAN);
}

#[tokio::test]
async fn a_refused_prompt_is_remembered_and_replaced_once_another_follows() {
    let mut rig = rig(REPLACE);
    let first = [history(Kind::System, "Be brief."), newest(Kind::User, BAD)];
    assert_eq!(rig.refused(&first).await, (vec![1], 2));
    assert_eq!(rig.refused(&first).await, (vec![1], 0));
    let next = [&first[..], &[newest(Kind::User, "Sorry.")]].concat();
    let (replaced, evidence) = rig.replaced(&next).await;
    assert_eq!((replaced, evidence.scans, evidence.remembered_blocks), (vec![1], 1, vec![1]));

    rig.policy = policy("profile: block");
    assert_eq!(rig.refused(&next).await, (vec![1, 2], 1), "a policy that refuses has no such memory");
}

#[tokio::test]
async fn a_block_holds_for_a_prompt_with_a_newline_more_or_less() {
    let rig = rig(REPLACE);
    let prompt = |text: &str| [newest(Kind::User, text)];
    for (first, again) in
        [(BAD.to_owned(), format!("{BAD}\n")), (format!("{INJECTION}\n"), INJECTION.to_owned())]
    {
        assert_eq!([rig.refused(&prompt(&first)).await.1, rig.refused(&prompt(&again)).await.1], [1, 0]);
    }
    let padding = " ".repeat(100);
    rig.airs.add_trigger(&padding);
    rig.refused(&prompt(&format!("yes{padding}"))).await;
    assert_eq!(rig.find(&prompt("yes")).await, CLEAN, "one client must not get another's prompt blocked");
    assert_eq!(
        rig.replaced(&[history(Kind::User, "yes\n")]).await.1.scans,
        1,
        "an allow is for the exact text"
    );
}

#[tokio::test]
async fn the_refusal_of_a_batch_names_lines_that_are_at_fault() {
    let rig = rig("profile: block");
    let caller = Arc::new(Caller { locates_blocks: true, has_no_history: true, ..Caller::default() });
    for bad in [vec![123], Vec::from_iter((5..200).step_by(4))] {
        let mut lines = Vec::from_iter((0..200).map(|n| newest(Kind::User, &format!("Line {n}."))));
        for &index in &bad {
            lines[index].text.push_str(BAD);
        }
        let batch = GuardInput { caller: Arc::clone(&caller), ..input(Phase::Prompt, &lines) };
        let (ending, Evidence { suspects, scans, .. }) = rig.guard.run(&rig.policy, &batch).await;
        assert_eq!((ending, suspects[0]), (BLOCKED, bad[0]));
        assert!(suspects.iter().all(|index| bad.contains(index)) && scans <= 50, "{suspects:?} in {scans}");
    }
}

#[tokio::test]
async fn what_cannot_be_replaced_is_refused() {
    let rig = rig(REPLACE);
    let mut with_system = conversation(20, &[]);
    with_system.insert(0, history(Kind::System, BAD));
    assert_eq!(rig.refused(&with_system).await.0, [0]);
    assert_eq!(rig.refused(&[history(Kind::User, INJECTION), newest(Kind::User, INJECTION)]).await.0, [1]);
    let reply = [of_tool(0, newest(Kind::ToolCall, BAD))];
    assert_eq!(rig.judge(Phase::Response, &reply).await.0, Ending::Refused(Code::ResponseBlocked));
}

#[tokio::test]
async fn an_outage_removes_nothing_and_lets_no_blocked_text_through() {
    let policy = "{profile: block, on_blocked_context: replace, on_scanner_error: allow}";
    for fault in [Fault::Status(500), Fault::DegradedAllow] {
        // It begins in the grid, or in the last round.
        for working in [1, 1 + 10] {
            let rig = rig(policy);
            rig.airs.fail_after(working, fault.clone());
            assert_eq!(
                rig.find(&conversation(24, &[(7, BAD)])).await,
                Ending::Refused(Code::ScannerUnavailable)
            );
        }
    }
    let rig = rig(policy);
    rig.airs.fail(Fault::DegradedBlock);
    assert_eq!(rig.find(&conversation(24, &[])).await, UNAVAILABLE);
}

#[tokio::test]
async fn the_search_works_without_the_cache() {
    let rig = Rig::with(REPLACE, |config| config.cache.ttl = Duration::ZERO);
    for _turn in 0..2 {
        assert_eq!(rig.replaced(&conversation(12, &[(5, BAD)])).await.0, [5]);
    }
}

#[tokio::test]
async fn a_search_that_ran_out_of_scans_goes_on_with_the_next_try() {
    let rig = rig(REPLACE);
    let bad: Vec<_> = (0..12).map(|n| (n * 16, BAD)).collect();
    let segments = conversation(200, &bad);
    rig.refused(&segments).await;
    assert_eq!(rig.replaced(&segments).await.0.len(), bad.len());
}

#[tokio::test]
async fn the_search_fits_a_small_quota() {
    let rig = Rig::with(REPLACE, |config| config.airs.requests_per_second = 6);
    assert_eq!(rig.replaced(&conversation(200, &[(77, BAD)])).await.0, [77]);
}
