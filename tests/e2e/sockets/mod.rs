//! WebSockets through Envoy. Most tests play both the client and the server, frame by frame.

mod frames;
mod gemini_live;
mod lifecycle;
mod policies;
mod realtime;
mod responses;
mod sdks;

use serde_json::Value;
use testkit::PATIENCE;
use testkit::socket::{FINAL, PING, PONG, Socket, SocketServer};

use crate::harness::{Stack, StackBuilder};

struct Gateway {
    stack: Stack,
    server: SocketServer,
}

impl Gateway {
    async fn start(policy: &str) -> Self {
        Self::start_from(Stack::builder().policy(policy)).await
    }

    async fn start_from(builder: StackBuilder) -> Self {
        let server = SocketServer::start().await;
        let stack = builder.upstream(&format!("http://{}", server.address())).start().await;
        Self { stack, server }
    }

    /// The client's end and the server's.
    async fn connect(&self, path: &str) -> (Socket, Socket) {
        let client = async {
            let client = Socket::connect(self.stack.envoy.listeners[0], path).await.unwrap();
            assert!(client.is_upgraded(), "{}", client.head);
            client
        };
        let server = async { Socket::accept(self.server.next_connection().await).await.unwrap() };
        let both = async { tokio::join!(client, server) };
        tokio::time::timeout(PATIENCE, both).await.expect("the handshake hangs")
    }

    /// The outcomes of the first audit lines, which must be all that there are.
    async fn assert_outcomes(&self, expected: &[&str]) {
        self.stack.service.decision(expected.len() - 1).await;
        let decisions = self.stack.service.decisions();
        let outcomes: Vec<_> = decisions.iter().map(|decision| &decision["outcome"]).collect();
        assert_eq!(outcomes, expected, "{decisions:#?}");
    }
}

/// A ping overtakes held messages, so its pong comes first only if none has been released.
async fn assert_nothing_arrives(client: &mut Socket) {
    client.send_frame(FINAL | PING, "anything yet?").await;
    let frame = client.frame().await;
    assert_eq!(frame.opcode, PONG, "{frame:?}");
}

fn text_of_deltas(events: &[Value], kind: &str) -> String {
    events.iter().filter(|event| event["type"] == kind).filter_map(|event| event["delta"].as_str()).collect()
}

fn mentions(events: &[Value], text: &str) -> bool {
    events.iter().any(|event| event.to_string().contains(text))
}
