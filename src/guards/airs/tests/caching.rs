use testkit::{BAD, Fault, PII, PII_MASKED, wait_until};
use tokio::join;

use super::*;

impl Rig {
    /// How many scans a clean input takes.
    async fn cost(&self, phase: Phase, segments: &[Segment]) -> u32 {
        let (ending, evidence) = self.judge(phase, segments).await;
        assert!(matches!(ending, Ending::Judged(_)), "{ending:?}");
        evidence.scans
    }

    async fn knows(&self, kind: Kind, text: &str) -> bool {
        self.cost(Phase::Prompt, &[history(kind, text)]).await == 0
    }

    async fn scans_arrived(&self, scans: usize) {
        wait_until("the scans to arrive", || self.airs.stats().scans == scans).await;
    }
}

#[tokio::test]
async fn the_newest_turn_is_scanned_each_time_unless_the_setting_says_otherwise() {
    let mut rig = Rig::new("profile: block");
    let (question, answer) = ([newest(Kind::User, "hi")], [newest(Kind::Response, "hello")]);
    assert_eq!([rig.cost(Phase::Prompt, &question).await, rig.cost(Phase::Prompt, &question).await], [1, 1]);
    assert!(rig.knows(Kind::User, "hi").await);

    rig.reload(|config| config.cache.newest_turn = true);
    assert_eq!(rig.cost(Phase::Prompt, &question).await, 0);
    assert_eq!([rig.cost(Phase::Response, &answer).await, rig.cost(Phase::Response, &answer).await], [1, 1]);

    rig.airs.set_key("another");
    rig.reload(|config| config.airs.credential = Some(Credential::Key(Secret::new("another"))));
    assert!(!rig.knows(Kind::User, "hi").await, "the key may be another tenant's");
    rig.reload(|config| config.cache.ttl = std::time::Duration::ZERO);
    assert!(!rig.knows(Kind::User, "hi").await);
}

#[tokio::test]
async fn a_reply_is_known_as_history_in_the_form_that_was_delivered() {
    let rig = Rig::new("{profile: block, response_profile: mask-allow}");
    let window = Segment::prose(Kind::Response, Age::Window, "part");
    let reply = [newest(Kind::Response, PII), of_tool(0, newest(Kind::ToolCall, "ls")), window];
    rig.cost(Phase::Response, &reply).await;
    rig.guard.remember_answer(&rig.policy, "streamed");

    assert!(rig.knows(Kind::Assistant, PII_MASKED).await);
    assert_eq!(rig.cost(Phase::Prompt, &[of_tool(0, history(Kind::ToolCall, "ls"))]).await, 0);
    assert_eq!(
        rig.cost(Phase::Prompt, &[of_tool(1, history(Kind::ToolCall, "ls"))]).await,
        1,
        "another tool"
    );
    assert!(rig.knows(Kind::Assistant, "streamed").await);
    assert!(!rig.knows(Kind::Assistant, "part").await);
    assert!(!rig.knows(Kind::User, "streamed").await, "a reply was never checked for injection");
    assert_eq!(rig.find(&[history(Kind::Assistant, PII)]).await, BLOCKED);
}

#[tokio::test]
async fn a_streamed_answer_that_is_json_is_known_as_it_is_read_later() {
    let rig = Rig::new("profile: block");
    rig.guard.remember_answer(&rig.policy, r#"{ "port": "Le\u0069th" }"#);
    assert!(rig.knows(Kind::Assistant, r#"{"port":"Leith"}"#).await);
}

#[tokio::test]
async fn a_definition_is_known_only_as_a_whole() {
    let rig = Rig::new("profile: block");
    let tool =
        |description| ["tool0", description].map(|text| of_tool(0, history(Kind::ToolDefinition, text)));
    for (description, cost) in [("Reads.", 1), ("Reads.", 0), ("Deletes.", 1)] {
        assert_eq!(rig.cost(Phase::Prompt, &tool(description)).await, cost);
    }
    let parts_of_both = [tool("Reads.").to_vec(), tool("Deletes.")[1..].to_vec()].concat();
    assert_eq!(rig.cost(Phase::Prompt, &parts_of_both).await, 1);
}

#[tokio::test]
async fn segments_with_no_text_cost_nothing() {
    let mut rig = Rig::new("profile: block");
    let empty =
        [history(Kind::Assistant, ""), of_tool(0, newest(Kind::ToolCall, "")), newest(Kind::User, "")];
    assert_eq!(rig.cost(Phase::Prompt, &empty).await, 0);
    rig.reload(|config| config.cache.ttl = std::time::Duration::ZERO);
    assert_eq!(rig.cost(Phase::Prompt, &empty).await, 0);
}

#[tokio::test]
async fn text_that_will_not_come_back_is_not_kept() {
    let rig = Rig::new("profile: block");
    let caller = Arc::new(Caller { has_no_history: true, ..Caller::default() });
    let job = GuardInput { caller, ..input(Phase::Prompt, &[newest(Kind::User, "a chunk")]) };
    assert_eq!(rig.guard.run(&rig.policy, &job).await.0, CLEAN);
    assert!(!rig.knows(Kind::User, "a chunk").await);
}

#[tokio::test]
async fn no_block_failure_or_degraded_scan_is_kept() {
    let rig = Rig::with("profile: block", |config| config.airs.retries = 0);
    let twins = [history(Kind::User, BAD), history(Kind::System, BAD)];
    for fault in [Fault::Status(500), Fault::DegradedAllow] {
        rig.airs.fail_next(1, fault);
        assert_eq!(rig.find(&twins).await, UNAVAILABLE);
        assert_eq!(rig.find(&twins[..1]).await, BLOCKED);
        assert_eq!(rig.find(&twins[1..]).await, BLOCKED);
    }
}

#[tokio::test]
async fn history_in_flight_is_scanned_once_and_its_mask_shared() {
    let rig = Rig::new("profile: mask-allow");
    let conversation = |question| [history(Kind::System, PII), newest(Kind::User, question)];
    let conversations = ["one", "two", "three"].map(conversation);
    let [one, two, three] = conversations.each_ref().map(|segments| rig.masked(Phase::Prompt, segments));
    let (one, two, three) = join!(one, two, three);
    assert_eq!([&one[0], &two[0], &three[0]], [PII_MASKED; 3]);
    assert_eq!(rig.airs.scans().iter().filter(|scan| scan.contains(PII)).count(), 1);
}

#[tokio::test]
async fn a_waiter_scans_for_itself_when_the_other_scan_blocks_or_is_dropped() {
    let rig = Rig::new("profile: block");
    let (hostile, innocent) =
        ([history(Kind::System, "a"), newest(Kind::User, BAD)], [history(Kind::System, "a")]);
    assert_eq!(join!(rig.find(&hostile), rig.find(&innocent)), (BLOCKED, CLEAN));
    assert_eq!(rig.airs.take_scans().len(), 2);

    rig.airs.fail_next(1, Fault::Hang);
    let forbidden = [history(Kind::System, BAD)];
    let vanishes = async {
        tokio::select! {
            biased;
            ending = rig.find(&forbidden) => panic!("{ending:?}"),
            () = rig.scans_arrived(1) => {}
        }
    };
    assert_eq!(join!(vanishes, rig.find(&forbidden)).1, BLOCKED);
}
