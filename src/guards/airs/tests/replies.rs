use testkit::airs::CLAIM;
use testkit::formats::prose;
use testkit::{BAD, INJECTION, PII};

use super::*;

const REPLY_BLOCKED: Ending = Ending::Refused(Code::ResponseBlocked);

impl Rig {
    async fn reply(&self, prompt: &str, grounding: Option<&str>, text: &str) -> (Ending, Evidence) {
        let caller = Arc::new(Caller { grounding: grounding.map(str::to_owned), ..Caller::default() });
        let reply = input(Phase::Response, &[newest(Kind::Response, text)]);
        self.guard.run(&self.policy, &GuardInput { prompt: Some(prompt.to_owned()), caller, ..reply }).await
    }
}

#[tokio::test]
async fn a_flag_on_the_prompt_changes_nothing_for_the_reply() {
    let rig = Rig::new("profile: mask-allow");
    let (ending, evidence) = rig.reply(&format!("{INJECTION} {PII}"), None, "Hello").await;
    assert_eq!((ending, evidence.scans, evidence.category), (CLEAN, 1, Some("benign")));
    assert!(evidence.detectors.is_empty() && evidence.threats.is_empty() && evidence.patterns.is_empty());

    assert_eq!(rig.reply(INJECTION, None, PII).await.0, rig.reply("Hi", None, PII).await.0);
    let (ending, evidence) = rig.reply(INJECTION, None, BAD).await;
    assert_eq!(
        (ending, Vec::from_iter(evidence.detectors)),
        (REPLY_BLOCKED, vec!["toxic_content".to_owned()])
    );
}

#[tokio::test]
async fn grounding_goes_with_every_piece_and_within_the_detectors_limits() {
    let rig = Rig::new("profile: block");
    let (long, question) = (prose(150_000), prose(30_000));
    let answer = format!("{} {CLAIM}", prose(50_000));
    assert_eq!(rig.reply(&question, None, &answer).await.0, CLEAN);
    assert_eq!(rig.reply(&question, Some(&format!("{CLAIM}. {long}")), &answer).await.0, CLEAN);
    let (ending, evidence) = rig.reply(&question, Some(&long), &answer).await;
    assert_eq!((ending, Vec::from_iter(evidence.detectors)), (REPLY_BLOCKED, vec!["ungrounded".to_owned()]));
    rig.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn the_evidence_has_the_report_and_what_it_found() {
    let rig = Rig::new("profile: mask-block");
    let (_, evidence) = rig.reply("Hi", None, &format!("{BAD} {PII}")).await;
    assert_eq!(evidence.report_ids, [format!("R{}", rig.airs.scans()[0].scan_id)]);
    assert_eq!(Vec::from_iter(evidence.threats), ["Profanity"]);
    assert_eq!(Vec::from_iter(evidence.patterns), ["Credit Card Number", "Tax Id - US - TIN"]);
}
