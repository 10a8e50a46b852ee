//! The official MCP client and server, with Envoy between them.

use serde_json::{Value, json};
use testkit::{BAD, INJECTION, Model, PII, PII_MASKED, Port, Process, wait_until};

use super::driver::script;
use crate::harness::Stack;

#[tokio::test]
async fn with_replies_as_event_streams() {
    check("sse").await;
}

#[tokio::test]
async fn with_replies_as_json() {
    check("json").await;
}

async fn check(reply_form: &str) {
    let port = Port::reserve();
    let pages = json!({"tides": Model::TEXT, "billing": format!("Card {PII}."), "trap": INJECTION});
    let arguments = [port.number().to_string(), reply_form.to_owned(), pages.to_string()];
    let mut server = Process::spawn(script("mcp_server.py").args(arguments));
    let stack = Stack::builder()
        .upstream(&format!("http://{}", port.address()))
        .policy("{profile: mask-allow, windows: {keep_alive: 50ms}}")
        .start()
        .await;
    wait_until("the MCP server", || {
        server.assert_running();
        port.is_listening()
    })
    .await;

    // The revisions with a handshake and a session, and the one without.
    for mode in ["legacy", "auto"] {
        let topic = |tool: &str, topic: &str| json!([tool, {"topic": topic}]);
        let calls = [
            json!(["list", {}]),
            topic("research", "tides"),
            topic("lookup", "billing"),
            topic("lookup", PII),
            topic("lookup", BAD),
            topic("lookup", "trap"),
            topic("research", "trap"),
            topic("publish", "trap"),
            json!(["list", {}]),
            json!(["withdraw", {}]),
        ];
        let [tools, clean, masked, _, bad_call, bad_result, late_block, _, poisoned_list, last] =
            session(&stack, mode, calls).await;

        assert_eq!(tools["tools"], json!(["lookup", "research", "publish", "withdraw"]));
        assert_eq!(clean["text"], Model::TEXT, "{clean}");
        let masked_page = format!("Card {PII_MASKED}.");
        assert_eq!(
            (&masked["text"], &masked["structured"]["result"]),
            (&json!(masked_page), &json!(masked_page))
        );
        assert_refused(&bad_call, "prompt_blocked");
        for refused in [&bad_result, &late_block, &poisoned_list] {
            assert_refused(refused, "response_blocked");
        }
        if reply_form == "sse" {
            assert_eq!(
                (&clean["progress"], &late_block["progress"]),
                (&json!(["Reading"]), &json!(["Reading"]))
            );
        }
        assert_eq!(last["text"], "Withdrawn.", "the session outlives the refusals: {last}");
    }
    let received = server.stdout();
    assert!(
        received.contains(PII_MASKED) && !received.contains(PII) && !received.contains(BAD),
        "{received}"
    );
}

async fn session<const N: usize>(stack: &Stack, mode: &str, calls: [Value; N]) -> [Value; N] {
    let arguments = [format!("{}/mcp", stack.envoy.url()), mode.to_owned(), json!(calls[..]).to_string()];
    let mut client = Process::spawn(script("mcp_client.py").args(arguments));
    assert!(client.exited().await.success());
    let outcomes: Vec<Value> =
        client.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    outcomes.try_into().unwrap()
}

#[track_caller]
fn assert_refused(outcome: &Value, code: &str) {
    assert_eq!(outcome["error"]["data"]["code"], code, "{outcome}");
    assert!(!outcome.to_string().contains(INJECTION), "{outcome}");
}
