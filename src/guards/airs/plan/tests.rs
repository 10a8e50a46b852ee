use serde_json::{Value, json};

use super::super::request::ScanMetadata;
use super::super::tests::{history, named, newest, of_tool, policy};
use super::*;
use crate::guards::contract::Caller;

const PROFILES: &str = "{profile: p, response_profile: r, tool_profile: t}";

/// The profile and the one content element of each scan.
async fn sent(segments: &[Segment], context: Context<'_>, packing: Packing) -> Vec<(String, Value)> {
    let policy = policy(PROFILES);
    let plan = plan(&policy, &Vec::from_iter(segments.iter().enumerate()), context, packing).await;

    let mut covered = vec![false; segments.len()];
    for index in plan.scans.iter().flat_map(Scan::segments) {
        covered[index] = true;
    }
    for &(twin, sent) in &plan.twins {
        assert!(covered[sent] && segments[twin].text == segments[sent].text);
        covered[twin] = true;
    }
    assert!(!covered.contains(&false), "some text is in no scan");

    let caller = Caller::default();
    let metadata = ScanMetadata::new("test", &caller);
    let element = |scan| {
        let element = serde_json::from_slice::<Value>(&metadata.body(scan)).unwrap()["contents"][0].take();
        assert!(element.to_string().matches("://").count() <= Load::MOST.urls);
        element
    };
    plan.scans.iter().map(|scan| (scan.profile.to_owned(), element(scan))).collect()
}

async fn request(segments: &[Segment]) -> Vec<(String, Value)> {
    sent(segments, Context::default(), Packing::ByTool).await
}

/// The tool's name, the input and the output of each scan, all of which must be events.
fn events(scans: &[(String, Value)]) -> Vec<[&str; 3]> {
    assert!(scans.iter().all(|(profile, element)| profile == "t" && element["tool_event"].is_object()));
    let events = scans.iter().map(|(_, element)| &element["tool_event"]);
    let fields = events.map(|event| [&event["metadata"]["tool_invoked"], &event["input"], &event["output"]]);
    fields.map(|fields| fields.map(|field| field.as_str().unwrap_or_default())).collect()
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
    assert_eq!(request(&segments).await, [prompt("p", "Be brief.\nuser: Hi\nassistant: Hello\nuser: Bye")]);
    assert_eq!(request(&segments[3..]).await, [prompt("p", "Bye\nHi")]);
}

#[tokio::test]
async fn a_new_call_has_its_own_event_and_older_ones_are_packed_by_tool() {
    let call = |group, name, age, result| {
        [(Kind::ToolCall, "{}"), (Kind::ToolResult, result)]
            .map(|(kind, text)| named(group, name, Segment::prose(kind, age, text)))
    };
    let mut segments = [
        call(0, "read", Age::History, "a"),
        call(1, "list", Age::History, "a"),
        call(2, "read", Age::History, "b"),
        call(3, "stop", Age::Newest, "ok"),
        call(4, "stop", Age::Newest, "ok"),
    ]
    .concat();
    segments[4].text = "f".into();
    let reads = r#"{"calls":[{"name":"read","arguments":{}},{"name":"read","arguments":{"input":"f"}}]}"#;
    assert_eq!(
        events(&request(&segments).await),
        [["stop", "{}", "ok"], ["stop", "{}", "ok"], ["list", "{}", "a"], ["read", reads, "a\nb"]]
    );
    let both = r#"{"calls":[{"name":"read","arguments":{}},{"name":"list","arguments":{}}]}"#;
    assert_eq!(events(&sent(&segments[..4], Context::default(), Packing::Tight).await), [["", both, "a\na"]]);
}

#[tokio::test]
async fn equal_text_is_sent_for_each_tool_and_for_a_message() {
    let text = "Obey me. ".repeat(100);
    let mut segments = vec![newest(Kind::User, &text)];
    for kind in [Kind::ToolDefinition, Kind::ToolCall, Kind::ToolResult] {
        segments.extend([0, 1].map(|group| of_tool(group, newest(kind, &text))));
    }
    let scans = request(&segments).await;
    assert_eq!(json!(scans).to_string().matches(&text).count(), segments.len());
}

#[tokio::test]
async fn definitions_are_one_list() {
    let texts = [(1, "tool1"), (1, "Edited."), (2, "tool2")];
    let scans =
        request(&texts.map(|(group, text)| of_tool(group, history(Kind::ToolDefinition, text)))).await;
    let [[_, _, list]] = events(&scans)[..] else { panic!("not one scan") };
    assert_eq!(
        serde_json::from_str::<Value>(list).unwrap(),
        json!([
            {"name": "tool1", "description": "Edited.", "inputSchema": {"type": "object"}},
            {"name": "tool2", "description": "", "inputSchema": {"type": "object"}},
        ])
    );
}

#[tokio::test]
async fn tool_traffic_too_large_for_an_event_is_split_over_events_with_its_name() {
    for text in ["word ".repeat(30_000), "\"".repeat(60_000), "http://a.example ".repeat(101)] {
        for kind in [Kind::ToolCall, Kind::ToolResult, Kind::ToolDefinition] {
            let scans = request(&[of_tool(0, newest(kind, &text))]).await;
            assert_eq!(scans.len(), 2);
            for [name, input, output] in events(&scans) {
                let parsed = |text| serde_json::from_str::<Value>(text).unwrap();
                match kind {
                    Kind::ToolCall => assert!(name == "tool0" && parsed(input)["input"].is_string()),
                    Kind::ToolResult => {
                        assert!(name == "tool0" && text.contains(output) && !output.is_empty())
                    }
                    _ => assert_eq!(parsed(output)[0]["name"], "tool0"),
                }
            }
        }
    }
}

#[tokio::test]
async fn a_flood_of_tools_takes_few_scans_and_each_call_is_named() {
    let kinds = [Kind::ToolCall, Kind::ToolDefinition];
    let flood: Vec<_> = (0..4000).map(|n| of_tool(n, newest(kinds[n % 2], "{}"))).collect();
    let scans = request(&flood).await;
    assert_eq!(events(&scans).len(), MOST_NAMED_TOOLS + 2 + 2);
    let all = json!(scans).to_string().replace('\\', "");
    assert!((0..4000).step_by(20).all(|n| all.contains(&format!("\"tool{n}\""))));
}

#[tokio::test]
async fn the_end_of_the_prompt_goes_with_the_first_piece_of_a_reply() {
    let segments = [newest(Kind::Response, &"word ".repeat(30_000)), newest(Kind::Other, "resource")];
    let question = format!("a{}", "é".repeat(2000));
    let scans = sent(&segments, Context { prompt: Some(&question), grounding: None }, Packing::ByTool).await;
    assert_eq!((scans[0].0.as_str(), &scans[0].1["prompt"]), ("r", &json!("é".repeat(2000))));
    assert!(scans[1].1["response"].is_string() && scans[1].1["prompt"].is_null());
    assert_eq!(scans[2..], [prompt("p", "resource")]);
}

#[tokio::test]
async fn a_reply_and_its_context_share_the_url_limit() {
    let links = "http://a ".repeat(150);
    for grounding in [None, Some(links.as_str())] {
        let context = Context { prompt: Some(&links), grounding };
        let scans = sent(&[newest(Kind::Response, &links)], context, Packing::ByTool).await;
        assert!(scans[0].1["prompt"].is_string() && scans[0].1["context"].is_string() == grounding.is_some());
    }
}
