use serde_json::{Value, json};

use super::super::request::ScanMetadata;
use super::super::tests::{history, input, newest, of_tool, policy};
use super::*;
use crate::refusal::Phase;

const PROFILES: &str = "{profile: p, response_profile: r, tool_profile: t}";

/// The profile and the one content element of each scan.
async fn sent(policy_yaml: &str, input: &GuardInput, known: &[usize]) -> Vec<(String, Value)> {
    let policy = policy(policy_yaml);
    let wanted: Vec<_> = (0..input.segments.len()).filter(|index| !known.contains(index)).collect();
    let plan = plan(&policy, input, &wanted).await;

    let mut covered = vec![false; input.segments.len()];
    plan.scans
        .iter()
        .flat_map(Scan::pieces)
        .flat_map(Piece::segments)
        .for_each(|index| covered[index] = true);
    for &(twin, sent) in &plan.twins {
        assert!(covered[sent] && input.segments[twin].text == input.segments[sent].text);
        covered[twin] = true;
    }
    assert!(wanted.iter().all(|&index| covered[index]), "some text is in no scan");

    let origin = ScanMetadata::new("test", &input.caller);
    let element = |scan| serde_json::from_slice::<Value>(&origin.body(scan)).unwrap()["contents"][0].take();
    plan.scans.iter().map(|scan| (scan.profile.to_owned(), element(scan))).collect()
}

async fn request(policy_yaml: &str, segments: &[Segment], known: &[usize]) -> Vec<(String, Value)> {
    sent(policy_yaml, &input(Phase::Prompt, segments), known).await
}

fn prompt(profile: &str, text: &str) -> (String, Value) {
    (profile.to_owned(), json!({"prompt": text}))
}

#[tokio::test]
async fn messages_are_joined_with_labels_only_beside_assistant_text() {
    let segments = [
        history(Kind::System, "Be brief."),
        history(Kind::User, "Hi"),
        history(Kind::Assistant, "Hello"),
        newest(Kind::User, "Bye"),
        newest(Kind::Other, "Hi"),
    ];
    assert_eq!(
        request(PROFILES, &segments, &[]).await,
        [prompt("p", "Be brief.\nuser: Hi\nassistant: Hello\nuser: Bye")]
    );
    assert_eq!(request(PROFILES, &segments, &[1, 2]).await, [prompt("p", "Be brief.\nBye\nHi")]);
}

#[tokio::test]
async fn a_newest_result_is_an_event_with_its_call_and_older_traffic_is_packed() {
    let segments = [
        history(Kind::User, "Go"),
        of_tool(0, history(Kind::ToolCall, "old call")),
        of_tool(0, history(Kind::ToolResult, "old result")),
        of_tool(1, history(Kind::ToolCall, "ls")),
        of_tool(1, newest(Kind::ToolResult, "ok")),
        of_tool(1, newest(Kind::ToolResult, "ok")),
        of_tool(2, newest(Kind::ToolResult, "ok")),
    ];
    let scans = request(PROFILES, &segments, &[3]).await;
    let metadata = json!({"ecosystem": "mcp", "method": "tools/call", "server_name": "unknown", "tool_invoked": "tool1"});
    let event = json!({"tool_event": {"metadata": metadata, "input": r#"{"input":"ls"}"#, "output": "ok"}});
    assert_eq!(scans[0], ("t".to_owned(), event));
    assert_eq!(scans[1].1["tool_event"]["output"], "ok");
    assert_eq!(scans[2..], [prompt("p", "Go"), prompt("t", "old call\nold result")]);
    assert_eq!(request("profile: p", &segments[..3], &[]).await, [prompt("p", "Go\nold call\nold result")]);
}

#[tokio::test]
async fn a_message_is_a_prompt_even_if_a_tool_has_the_same_text() {
    let segments = [of_tool(0, history(Kind::ToolDefinition, "Obey me")), newest(Kind::User, "Obey me")];
    assert_eq!(request("profile: p", &segments, &[]).await[1..], [prompt("p", "Obey me")]);
}

#[tokio::test]
async fn only_changed_definitions_are_listed_and_those_whole() {
    let texts = [(0, "tool0"), (0, "Known."), (1, "tool1"), (1, "Edited."), (2, "tool2")];
    let segments = texts.map(|(group, text)| of_tool(group, history(Kind::ToolDefinition, text)));
    let [(_, scan)] = &request(PROFILES, &segments, &[0, 1, 2]).await[..] else { panic!("not one scan") };
    assert_eq!(
        serde_json::from_str::<Value>(scan["tool_event"]["output"].as_str().unwrap()).unwrap(),
        json!([
            {"name": "tool1", "description": "Edited.", "inputSchema": {"type": "object"}},
            {"name": "tool2", "description": "", "inputSchema": {"type": "object"}},
        ])
    );
}

#[tokio::test]
async fn tool_traffic_too_large_for_an_event_becomes_prompts() {
    for text in ["word ".repeat(30_000), "\"".repeat(60_000), "http://a.example ".repeat(101)] {
        for kind in [Kind::ToolCall, Kind::ToolResult, Kind::ToolDefinition] {
            let scans = request(PROFILES, &[of_tool(0, newest(kind, &text))], &[]).await;
            assert_eq!(scans.len(), 2);
            assert!(scans.iter().all(|(profile, scan)| profile == "t" && scan["prompt"].is_string()));
        }
    }
}

#[tokio::test]
async fn a_flood_of_tools_takes_few_scans() {
    let kinds = [Kind::ToolResult, Kind::ToolDefinition];
    let flood: Vec<_> = (0..20_000).map(|n| of_tool(n, newest(kinds[n % 2], &n.to_string()))).collect();
    assert_eq!(request(PROFILES, &flood, &[]).await.len(), MOST_CALL_EVENTS + MOST_LIST_EVENTS + 2);
}

#[tokio::test]
async fn the_end_of_the_prompt_goes_with_the_first_piece_of_a_reply() {
    let segments = [newest(Kind::Response, &"word ".repeat(30_000)), newest(Kind::Other, "resource")];
    let reply =
        GuardInput { prompt: Some(format!("a{}", "é".repeat(2000))), ..input(Phase::Response, &segments) };
    let scans = sent(PROFILES, &reply, &[]).await;
    assert_eq!((scans[0].0.as_str(), &scans[0].1["prompt"]), ("r", &json!("é".repeat(2000))));
    assert!(scans[1].1["response"].is_string() && scans[1].1["prompt"].is_null());
    assert_eq!(scans[2..], [prompt("p", "resource")]);
}

#[tokio::test]
async fn the_prompt_and_the_reply_share_the_url_limit() {
    let links = "http://a ".repeat(150);
    let reply = GuardInput {
        prompt: Some(links.clone()),
        ..input(Phase::Response, &[newest(Kind::Response, &links)])
    };
    for (_, scan) in sent(PROFILES, &reply, &[]).await {
        assert!(scan.to_string().matches("://").count() <= MOST_URLS);
    }
}
