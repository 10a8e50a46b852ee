use testkit::airs::MALWARE_URL;
use testkit::formats::prose;
use testkit::{BAD, PII, PII_MASKED};

use super::*;

#[tokio::test]
async fn text_past_the_size_limit_is_wholly_scanned() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let half = prose(1_100_000);
    stack.chat(&format!("{half}{half} {BAD}")).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();

    let with_cards = |card: &str| format!("{card} {half} {card} {half} {card}");
    stack.chat(&with_cards(PII)).send().await.assert_ok();
    assert!(stack.model.last_request().json()["messages"][0]["content"] == with_cards(PII_MASKED));

    stack.model.say(format!("{half}{half} {BAD}"));
    let answer = stack.chat("Hi").send().await;
    assert!(!answer.assert_refused(403, "response_blocked").contains("keeper"));
}

#[tokio::test]
async fn text_past_the_url_limit_is_wholly_scanned() {
    let stack = Stack::start().await;
    let links: Vec<_> = (0..350).map(|n| format!("https://site{n}.example/page")).collect();
    for position in [99, 100, 349] {
        let mut links = links.clone();
        links[position] = format!("https://{MALWARE_URL}");
        stack.chat(&links.join("\n")).send().await.assert_refused(403, "prompt_blocked");
        let result = json!({"role": "tool", "tool_call_id": "call_1", "content": links.join(" ")});
        chat(&stack, &[message("user", "Search"), result]).send().await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();

    // The emulator refuses a scan with more than 100, the prompt that goes with a reply included.
    stack.model.say(links.join("\n"));
    assert!(stack.chat(&links.join("\n")).send().await.assert_ok().contains(&links[349]));
}

#[tokio::test]
async fn a_long_list_of_email_addresses_is_scanned_and_passes() {
    let stack = Stack::start().await;
    let addresses: String = (0..28_000).map(|n| format!("person{n:05}@example.com, ")).collect();
    stack.chat(&format!("{addresses}{BAD}")).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    let answer = stack.chat(&addresses).send().await;
    answer.assert_ok();
    assert_eq!(stack.service.decision(1).await["prompt"]["scans"], 8);
}
