//! Bodies that are odd, hostile or large, and text that tries to be more than text.

mod hostile;
mod memory;
mod odd;
mod quoting;
mod transport;

use serde_json::{Value, json};
use testkit::{Answer, Reply};

use crate::harness::Stack;

const CHAT: &str = "/v1/chat/completions";

async fn post(stack: &Stack, body: impl Into<bytes::Bytes>) -> Answer {
    stack.post(CHAT).body(body).send().await
}

fn rpc(id: impl Into<Value>, method: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "method": method})
}

fn event_stream() -> Reply {
    Reply::typed("text/event-stream")
}

/// The service still works, and has given back all that it held.
async fn assert_recovered(stack: &Stack) {
    stack.model.say("Still here.");
    stack.chat("Anyone there?").send().await.assert_ok();
    stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
    stack.service.wait_for_metric("held_bytes", &[], 0.0).await;
    assert!(!stack.service.logs().contains("panic"), "{}", stack.service.logs());
}
