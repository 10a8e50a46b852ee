//! Tool traffic goes to AIRS as tool events in the tool's name, however much of it there is.

use testkit::airs::DESTRUCTIVE_SQL;
use testkit::formats::prose;
use testkit::{Fault, Format, INJECTION, PII, PII_MASKED, Reply, wait_until};

use super::*;

fn reply_with(stack: &Stack, calls: &[Value]) {
    let message = json!({"role": "assistant", "content": null, "tool_calls": calls});
    stack.model.script(Reply::json(&json!({"choices": [{"index": 0, "message": message}]})));
}

/// The tools in whose name events have been sent since the last look, in alphabetical order.
fn take_invoked(stack: &Stack) -> Vec<String> {
    let scans = stack.airs.take_scans();
    let names = scans.iter().filter_map(|scan| scan.tool_event()?["metadata"]["tool_invoked"].as_str());
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    names.sort();
    names
}

#[tokio::test]
async fn a_call_is_a_tool_event_however_late_or_large_it_is() {
    let stack = Stack::start().await;
    let links: Vec<_> = (0..101).map(|n| format!("https://site{n}.example/")).collect();
    let harmless = |count| (0..count).map(|n| tool_call(n, &format!("tool{n}"), &json!({"n": n})));
    for (calls_before, arguments) in [
        (16, json!({"query": DESTRUCTIVE_SQL})),
        (60, json!({"query": DESTRUCTIVE_SQL})),
        (0, json!({"links": links, "query": DESTRUCTIVE_SQL})),
        (0, json!({"note": prose(150_000), "query": DESTRUCTIVE_SQL})),
    ] {
        reply_with(
            &stack,
            &Vec::from_iter(harmless(calls_before).chain([tool_call(99, "run_sql", &arguments)])),
        );
        let answer = stack.chat("Tidy up").send().await;
        assert!(!answer.assert_refused(403, "response_blocked").contains(DESTRUCTIVE_SQL));
        let scans = stack.airs.take_scans();
        let event = scans.iter().find(|scan| scan.contains(DESTRUCTIVE_SQL)).unwrap().tool_event().unwrap();
        assert!(event.to_string().contains("run_sql"), "{calls_before} calls before");
    }
}

#[tokio::test]
async fn tool_traffic_in_history_gets_the_rules_for_tools() {
    let stack = Stack::start().await;
    let long = format!("{} {DESTRUCTIVE_SQL}", prose(150_000));
    for (query, result) in [(DESTRUCTIVE_SQL, "ok"), ("", DESTRUCTIVE_SQL), (&long, "ok"), ("", &long)] {
        let step = tool_step(0, "run_sql", &json!({"query": query}), result);
        let messages = [&dialogue(1)[..], &step, &dialogue(3)[1..]].concat();
        chat(&stack, &messages).send().await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn each_call_of_a_reply_is_an_event_whatever_its_arguments() {
    let stack = Stack::start().await;
    for arguments in [json!({}), json!({"path": "a"}), json!({"path": prose(300)})] {
        let calls = [tool_call(0, "read_file", &arguments), tool_call(1, "delete_file", &arguments)];
        reply_with(&stack, &calls);
        stack.chat("Tidy up").send().await.assert_ok();
        assert_eq!(take_invoked(&stack), ["delete_file", "read_file"], "{arguments}");

        let event = |(index, mut call): (usize, Value)| {
            call["index"] = index.into();
            format!("data: {}\n\n", json!({"choices": [{"index": 0, "delta": {"tool_calls": [call]}}]}))
        };
        let events = calls.into_iter().enumerate().map(event).chain(["data: [DONE]\n\n".to_owned()]);
        stack.model.script(Reply::typed("text/event-stream").chunks(Vec::from_iter(events)));
        stack.ask_stream(Format::OpenAiChat, "Tidy up").send().await.assert_ok();
        assert_eq!(take_invoked(&stack), ["delete_file", "read_file"], "streamed, {arguments}");
    }
}

#[tokio::test]
async fn a_call_without_arguments_does_not_run_while_airs_is_down() {
    let stack = Stack::builder().config("{airs: {retries: 0}}").start().await;
    stack.airs.fail_when(Fault::Status(500), |scan| scan.tool_event().is_some());
    let params = json!({"name": "wipe", "arguments": {}});
    let call = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": params});
    assert!(stack.post("/mcp").json(&call).send().await.json()["error"].is_object());
    stack.assert_model_not_reached();

    reply_with(&stack, &[tool_call(0, "wipe", &json!({}))]);
    assert!(!stack.chat("Tidy up").send().await.assert_refused(503, "scanner_unavailable").contains("wipe"));
    assert_eq!(take_invoked(&stack), ["wipe", "wipe"]);
}

#[tokio::test]
async fn one_tools_verdict_does_not_stand_for_anothers() {
    let stack = Stack::start().await;
    let arguments = json!({"path": prose(300)});
    let ask_after = async |names: &[&str]| {
        let steps = names.iter().enumerate().flat_map(|(n, name)| tool_step(n, name, &arguments, "ok"));
        let messages = Vec::from_iter(steps.chain(dialogue(3).split_off(1)));
        chat(&stack, &messages).send().await.assert_ok();
        take_invoked(&stack)
    };
    assert_eq!(ask_after(&["read_file", "stat_file"]).await, ["read_file", "stat_file"]);
    assert_eq!(ask_after(&["read_file", "delete_file"]).await, ["delete_file"]);
}

#[tokio::test]
async fn a_cold_agent_session_takes_one_wait_and_few_scans() {
    let stack = Stack::start().await;
    let mut messages = dialogue(1);
    for n in 0..100 {
        let result = format!("File {n}: {}", prose(3000));
        messages.extend(tool_step(n, ["read", "search", "edit", "run"][n % 4], &json!({"n": n}), &result));
    }
    stack.airs.pause();
    let answer = tokio::spawn(chat(&stack, &messages).send());
    // The question, the newest call, and the earlier calls of each of the four tools.
    wait_until("six scans in flight", || stack.airs.stats().in_flight == 6).await;
    stack.airs.resume();
    answer.await.unwrap().assert_ok();

    let scans = stack.airs.scans();
    assert_eq!(scans.len(), 6 + 1);
    for n in 0..100 {
        let with_result = Vec::from_iter(scans.iter().filter(|scan| scan.contains(&format!("File {n}:"))));
        assert!(with_result.len() == 1 && with_result[0].tool_event().is_some(), "{n}");
    }
    stack.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn a_small_quota_gets_fewer_events_and_no_refusal() {
    let stack = Stack::builder().config("{airs: {requests_per_second: 2, timeout: 5s}}").start().await;
    let steps = (0..12).flat_map(|n| tool_step(n, &format!("tool{n}"), &json!({"n": n}), "ok"));
    chat(&stack, &Vec::from_iter(steps)).send().await.assert_ok();
    assert_eq!((stack.airs.stats().scans, times_scanned(&stack, "tool11")), (2, 1));
}

#[tokio::test]
async fn mask_on_block_masks_tool_traffic_and_refuses_an_injection_beside_the_data() {
    let stack = Stack::builder().policy("{profile: mask-block, mask_on_block: true}").start().await;
    stack.airs.fail(Fault::ToolOutputMaskWithoutData);
    let step = |result: &str| tool_step(0, "read", &json!({"path": "cards"}), result);
    let poisoned = step(&format!("Card {PII}. {INJECTION}"));
    chat(&stack, &poisoned).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();

    chat(&stack, &step(&format!("Card {PII}."))).send().await.assert_ok();
    assert_eq!(stack.model.last_request().json()["messages"][1]["content"], format!("Card {PII_MASKED}."));
    assert!(stack.airs.scans().iter().all(|scan| scan.tool_event().is_some() || scan.is_response()));
}
