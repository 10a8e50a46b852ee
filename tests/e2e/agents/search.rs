//! What it costs to find blocked context, and when the search gives up.

use serde_json::json;
use testkit::{BAD, Fault, Format, Redis, eventually, wait_until};

use super::conversation::Conversation;
use super::{NOTICE, REPLACE};
use crate::harness::{Stack, StackBuilder};

/// Replies are not scanned, so that every scan is the request's.
fn builder() -> StackBuilder {
    Stack::builder().policy(REPLACE).policy("scan: [system, user, assistant, tool_calls, tool_results]")
}

/// 200 messages and a new prompt. `planted` gives the text of the messages that are not harmless.
fn long_conversation(topic: &str, planted: impl Fn(usize) -> Option<String>) -> Conversation {
    let mut conversation = Conversation::new(Format::OpenAiChat);
    for number in 0..200 {
        let text = planted(number).unwrap_or_else(|| format!("Remark {number} on {topic}."));
        conversation = if number % 2 == 0 { conversation.user(&text) } else { conversation.assistant(&text) };
    }
    conversation.user(&format!("Sum up {topic}."))
}

fn with_one(topic: &str, place: usize, text: &str) -> Conversation {
    long_conversation(topic, |number| (number == place).then(|| text.to_owned()))
}

#[tokio::test]
async fn one_bad_message_among_200_takes_32_scans_in_three_rounds() {
    let stack = builder().start().await;
    stack.airs.pause();
    for (topic, place) in [("tides", 0), ("winds", 117), ("stars", 199)] {
        let before = stack.airs.stats().scans;
        // Scans are answered three times only, so a fourth round would never end.
        let rounds = async {
            for scans in [1, 30, 32] {
                wait_until("a round of scans", || stack.airs.stats().scans - before >= scans).await;
                stack.airs.answer_waiting();
            }
        };
        let conversation = with_one(topic, place, &format!("A {BAD} of {topic}."));
        let (answer, ()) = tokio::join!(conversation.send(&stack), rounds);
        answer.assert_ok();
        assert_eq!(stack.model.last_request().json(), with_one(topic, place, NOTICE).body());
        assert_eq!(stack.airs.stats().scans - before, 32);
    }
}

#[tokio::test]
async fn later_turns_pay_nothing_for_it_and_forward_the_same_bytes() {
    let stack = builder().start().await;
    let first = with_one("tides", 117, BAD);
    first.send(&stack).await.assert_ok();
    let forwarded = stack.model.last_request().text();
    stack.airs.take_scans();

    let answer = first.assistant("They turn.").user("And then?").send(&stack).await;
    assert_eq!(answer.assert_ok().header("x-airs-replaced"), Some("1"));
    let earlier_turns = &forwarded[..forwarded.rfind(']').unwrap()];
    assert!(earlier_turns.contains(NOTICE) && stack.model.last_request().text().starts_with(earlier_turns));
    let scans = stack.airs.take_scans();
    assert!(scans.len() == 1 && !scans[0].contains(BAD) && !scans[0].contains("Remark 116"), "{scans:?}");
}

#[tokio::test]
async fn a_few_blocked_items_are_counted_and_too_many_are_refused() {
    let stack = builder().start().await;
    let every = |step: usize| {
        long_conversation(&format!("steps of {step}"), |n| {
            (n % step == 0).then(|| format!("{BAD} {n} of {step}"))
        })
    };
    every(1).send(&stack).await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    assert!(stack.airs.stats().scans <= 101, "{:?}", stack.airs.stats());

    assert_eq!(every(70).send(&stack).await.assert_ok().header("x-airs-replaced"), Some("3"));
    assert!(!stack.model.last_request().text().contains(BAD));
}

#[tokio::test]
async fn an_attack_that_needs_two_items_is_never_forwarded() {
    let stack = builder().start().await;
    stack.airs.add_joint_trigger(&["first half", "second half"]);
    // A third item that is at fault by itself must not explain the block away.
    for (topic, third) in [("tides", "Nothing."), ("winds", BAD)] {
        let conversation = long_conversation(topic, |number| match number {
            20 => Some(format!("The first half of {topic}.")),
            90 => Some(third.to_owned()),
            151 => Some(format!("The second half of {topic}.")),
            _ => None,
        });
        // The second try meets whatever the first one's search has left in the cache.
        for _ in 0..2 {
            conversation.send(&stack).await.assert_refused(403, "prompt_blocked");
        }
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn an_outage_during_the_search_does_not_let_a_blocked_request_through() {
    let stack = builder().policy("on_scanner_error: allow").config("airs: {retries: 0}").start().await;
    stack
        .airs
        .fail_when(Fault::Status(500), |scan| !(scan.contains("Remark 0 ") && scan.contains("Remark 199 ")));
    let answer = with_one("tides", 117, BAD).send(&stack).await;
    assert!(matches!(answer.status, 403 | 503), "{answer:?}");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_replica_knows_what_another_has_found() {
    let redis = Redis::start().await;
    let replica = || builder().config(&json!({"redis": {"url": redis.url()}}).to_string());
    let first = replica().start().await;
    let second = replica().config(&json!({"airs": {"endpoint": first.airs.url()}}).to_string()).start().await;
    // A busy machine can make Redis miss its short timeouts, and then nothing is shared for a while.
    eventually("a shared block", async || {
        let poison = format!("A {BAD}, number {}.", fastrand::u32(..));
        let conversation = Conversation::new(Format::OpenAiChat).user("Read my notes.").read(&poison);
        let conversation = conversation.assistant("Done.").user("Go on.");
        conversation.send(&first).await.assert_ok();
        first.airs.take_scans();
        conversation.send(&second).await.assert_ok();
        let forwarded = second.model.last_request();
        assert!(forwarded.body == first.model.last_request().body && !forwarded.text().contains(BAD));
        (!first.airs.scans().iter().any(|scan| scan.contains(&poison))).then_some(())
    })
    .await;
}
