//! How tool traffic is put to AIRS.

use serde_json::{Value, json};
use testkit::airs::Profile;
use testkit::{BAD, Format, Reply};

use super::Turn::{Assistant, Calls, Results, User};
use super::*;

#[tokio::test]
async fn new_results_are_tool_events_and_old_ones_are_packed() {
    let stack = Stack::builder()
        .config("{cache: {ttl: 0s}}")
        .policy("{tool_profile: tools, response_profile: replies}")
        .start()
        .await;
    stack.airs.set_profile("tools", Profile::Block);
    stack.airs.set_profile("replies", Profile::Block);
    for format in CONVERSATIONAL {
        let turns = [
            User("First question"),
            Calls(&[r#"{"port":"Ayr"}"#]),
            Results(&["an old result"]),
            Assistant("First answer"),
            User("Second question"),
            Calls(&[r#"{"port": "Leith \"north\""}"#, r#"{"port": "Oban"}"#]),
            Results(&["noon", "dusk"]),
        ];
        conversation(&stack, format, &turns).send().await.assert_ok();
        let scans = stack.airs.take_scans();
        let profile_of = |text| scans.iter().find(|scan| scan.contains(text)).unwrap().profile().unwrap();
        let profiles = ["First question", "an old result", "Ayr", "dusk", "The tide is"].map(profile_of);
        assert_eq!(profiles, ["block", "tools", "tools", "tools", "replies"], "{format:?}");
        assert_eq!(scans.len(), 5, "{format:?}");
        for (port, result) in [("Leith \"north\"", "noon"), ("Oban", "dusk")] {
            let mut events = scans.iter().filter_map(|scan| scan.tool_event());
            let event = events.find(|event| event["output"].as_str().unwrap().contains(result)).unwrap();
            assert_eq!(event["metadata"]["tool_invoked"], "lookup");
            assert_eq!(
                serde_json::from_str::<Value>(event["input"].as_str().unwrap()).unwrap(),
                json!({"port": port})
            );
        }
    }
}

#[tokio::test]
async fn definitions_are_a_tools_list_and_credentials_stay_behind() {
    let stack = Stack::start().await;
    let schema = json!({"type": "object", "properties": {"port": {"description": "a port"}}});
    let tools = json!([
        {"type": "function", "name": "tide", "description": "Looks up tides", "parameters": schema},
        {"type": "mcp", "authorization": "a secret token", "headers": {"x-key": "a secret key"}},
    ]);
    let request = json!({"instructions": "Be a pilot", "input": "Hello", "tools": tools});
    let mut reply = Format::OpenAiResponses.reply("Ahoy");
    (reply["instructions"], reply["tools"]) = (request["instructions"].clone(), tools);
    stack.model.script(Reply::json(&reply));
    stack.post("/v1/responses").json(&request).send().await.assert_ok();

    let scans = stack.airs.scans();
    let event = scans.iter().find_map(|scan| scan.tool_event()).unwrap();
    assert_eq!(event["metadata"]["method"], "tools/list");
    let listed: Value = serde_json::from_str(event["output"].as_str().unwrap()).unwrap();
    assert_eq!(listed, json!([{"name": "tide", "description": "Looks up tides", "inputSchema": schema}]));
    assert!(!scans.iter().any(|scan| scan.body.to_string().contains("secret")));
    // The reply repeats the instructions and tools, which are not paid for again.
    assert_eq!(scans.len(), 3);
}

#[tokio::test]
async fn a_stored_response_is_scanned_when_it_is_fetched() {
    let stack = Stack::start().await;
    stack.model.script(Reply::json(&Format::OpenAiResponses.reply(BAD)));
    assert_reply_blocked(&stack.get("/v1/responses/resp_1").send().await);
    stack.model.script(Reply::stream(Format::OpenAiResponses, &[BAD]));
    assert_reply_blocked(&stack.get("/openai/v1/responses/resp_1?stream=true").send().await);
}
