use testkit::formats::prose;
use testkit::{BAD, Fault, Format, Model, PII, PII_MASKED, wait_until};

use super::*;

#[tokio::test]
async fn of_a_long_history_only_new_text_is_sent_and_old_masks_still_apply() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let mut messages = dialogue(199);
    messages[6] = message("user", &format!("My card is {PII}."));
    messages.insert(0, message("system", "Be brief."));
    chat(&stack, &messages).send().await.assert_ok();
    stack.airs.take_scans();

    messages.extend([message("assistant", "A new answer."), message("user", "A new question?")]);
    chat(&stack, &messages).send().await.assert_ok();
    let scans = stack.airs.scans();
    assert_eq!(scans.len(), 2);
    assert_eq!(scans[0].prompt(), Some("assistant: A new answer.\nuser: A new question?"));
    let sent = json!({"model": "m", "messages": messages}).to_string();
    assert_eq!(stack.model.last_request().text(), sent.replace(PII, PII_MASKED));
    assert_eq!(stack.service.decision(1).await["prompt"]["cache_hits"], 200);
}

#[tokio::test]
async fn a_fifty_turn_conversation_is_billed_little_more_than_once() {
    let stack = Stack::start().await;
    let text = |label: String, length: usize| format!("{label}{}", prose(length - label.len()));
    let mut messages = vec![message("system", &prose(2000))];
    for turn in 0..50 {
        let answer = text(format!("Answer {turn}. "), 800);
        stack.model.say(&answer);
        messages.push(message("user", &text(format!("Question {turn}. "), 400)));
        chat(&stack, &messages).send().await.assert_ok();
        messages.push(message("assistant", &answer));
    }
    // Each text once, and each question again as its answer's context.
    let billed = 2000 + "\n".len() + 50 * (400 + 800) + 50 * 400;
    let stats = stack.airs.stats();
    assert_eq!((stats.scans, stats.billed_characters), (100, billed));
    stack.service.wait_for_metric("billed_characters_total", &[], billed as f64).await;
}

#[tokio::test]
async fn an_embedding_job_evicts_no_history() {
    let stack = Stack::builder().config("{cache: {max_bytes: 16KiB}}").start().await;
    chat(&stack, &dialogue(5)).send().await.assert_ok();
    let chunks: Vec<_> = (0..2000).map(|n| format!("Chunk {n}")).collect();
    stack.post("/v1/embeddings").json(&json!({"model": "m", "input": chunks})).send().await.assert_ok();
    chat(&stack, &dialogue(7)).send().await.assert_ok();
    assert_eq!((times_scanned(&stack, "Chunk 1999"), times_scanned(&stack, "Message number 0.")), (1, 1));
}

#[tokio::test]
async fn edited_history_is_scanned_afresh() {
    let stack = Stack::start().await;
    let mut messages = dialogue(9);
    chat(&stack, &messages).send().await.assert_ok();
    stack.model.take_requests();
    for index in [2, 3] {
        let edited = format!("Message number {index}. {BAD}");
        let original = std::mem::replace(&mut messages[index]["content"], edited.into());
        chat(&stack, &messages).send().await.assert_refused(403, "prompt_blocked");
        messages[index]["content"] = original;
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_streamed_answer_is_not_scanned_again_as_history() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    stack.model.say(format!("{} {PII}.", prose(600)));
    stack.ask_stream(Format::OpenAiChat, "Go on").send().await.assert_ok();
    stack.service.decision(0).await;
    stack.airs.take_scans();

    let answer = message("assistant", &format!("{} {PII_MASKED}.", prose(600)));
    chat(&stack, &[message("user", "Go on"), answer, message("user", "More")]).send().await.assert_ok();
    assert_eq!(stack.airs.scans()[0].prompt(), Some("More"));
}

#[tokio::test]
async fn a_streamed_json_answer_is_not_scanned_again_as_history() {
    let stack = Stack::start().await;
    let answer = format!("{:#}", json!({"notes": [prose(600), "a\nb"]}));
    stack.model.say(&answer);
    stack.ask_stream(Format::OpenAiChat, "Go on").send().await.assert_ok();
    stack.service.decision(0).await;
    stack.airs.take_scans();

    let messages = [message("user", "Go on"), message("assistant", &answer), message("user", "More")];
    chat(&stack, &messages).send().await.assert_ok();
    assert_eq!(stack.airs.scans()[0].prompt(), Some("More"));
}

#[tokio::test]
async fn an_answer_that_passed_unscanned_is_not_known_as_history() {
    let stack = Stack::builder().policy("{on_scanner_error: allow}").start().await;
    stack.model.say(BAD);
    stack.airs.fail_when(Fault::DegradedAllow, |scan| scan.is_response());
    stack.chat("Hi").send().await.assert_ok();
    stack.ask_stream(Format::OpenAiChat, "Hi").send().await.assert_ok();
    stack.service.decision(1).await;

    stack.model.take_requests();
    let messages = [message("user", "Hi"), message("assistant", BAD), message("user", "More")];
    chat(&stack, &messages).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_cold_conversation_has_all_its_scans_in_flight_at_once() {
    let stack = Stack::start().await;
    let call = |n| tool_call(n, "weather", &json!({"town": n}));
    let result =
        |n| json!({"role": "tool", "tool_call_id": format!("call_{n}"), "content": format!("{n} °C")});
    let mut messages = dialogue(39);
    messages
        .push(json!({"role": "assistant", "content": null, "tool_calls": Vec::from_iter((0..4).map(call))}));
    messages.extend((0..4).map(result));

    stack.airs.pause();
    let answer = tokio::spawn(chat(&stack, &messages).send());
    wait_until("five scans in flight", || stack.airs.stats().in_flight == 5).await;
    stack.assert_model_not_reached();
    stack.airs.resume();
    answer.await.unwrap().assert_ok();

    let scans = stack.airs.scans();
    assert_eq!((scans.len(), scans[5].response()), (6, Some(Model::TEXT)));
    let event =
        scans.iter().filter_map(|scan| scan.tool_event()).find(|event| event["output"] == "2 °C").unwrap();
    assert_eq!(
        (&event["input"], &event["metadata"]["tool_invoked"]),
        (&json!("{\"town\":2}"), &json!("weather"))
    );
    stack.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn requests_that_arrive_together_share_the_scan_of_their_history() {
    let stack = Stack::builder().config("{airs: {timeout: 60s}}").start().await;
    stack.airs.pause();
    let ask =
        |n| chat(&stack, &[message("system", "Shared rules."), message("user", &format!("Question {n}"))]);
    let answers: Vec<_> = (0..5).map(|n| tokio::spawn(ask(n).send())).collect();
    wait_until("five scans in flight", || stack.airs.stats().in_flight == 5).await;
    stack.airs.resume();
    for answer in answers {
        answer.await.unwrap().assert_ok();
    }
    assert_eq!(times_scanned(&stack, "Shared rules."), 1);
}
