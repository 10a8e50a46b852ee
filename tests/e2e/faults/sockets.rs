//! The exchanges of the load that are one turn of the Responses API on a WebSocket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};
use testkit::formats::{deltas, responses};
use testkit::socket::{CLOSE, Socket, SocketServer};
use tokio::task::JoinSet;

use super::plan::{Ending, Mishap, Plan, forbidden_bytes};
use crate::harness::find;

/// Sends the handshakes to a server of their own.
pub fn route_to(server: SocketAddr, config: &mut Value) {
    let clusters = find(config, "clusters")["clusters"].as_array_mut().unwrap();
    let mut cluster = clusters.iter().find(|cluster| cluster["name"] == "upstream").unwrap().clone();
    cluster["name"] = "sockets".into();
    find(&mut cluster, "port_value")["port_value"] = server.port().into();
    clusters.push(cluster);
    find(config, "routes")["routes"][1]["route"]["cluster"] = "sockets".into();
}

/// Answers each socket as its plan says, and counts the forbidden bytes that arrive.
pub async fn serve(server: SocketServer, forbidden: Arc<AtomicU64>) {
    let mut sockets = JoinSet::new();
    loop {
        let (stream, forbidden) = (server.next_connection().await, Arc::clone(&forbidden));
        while sockets.try_join_next().is_some() {}
        sockets.spawn(async move {
            let Ok(mut socket) = Socket::accept(stream).await else { return };
            let number = socket.head.split(['=', ' ']).nth(2).and_then(|number| number.parse().ok());
            let plan = Plan::new(number.expect("a plan"));
            while let Some(frame) = socket.next().await {
                forbidden.fetch_add(forbidden_bytes(&frame.text()), Relaxed);
                if frame.opcode == CLOSE || !answer(&plan, &socket).await {
                    return;
                }
            }
        });
    }
}

/// Returns whether the socket stays open.
async fn answer(plan: &Plan, socket: &Socket) -> bool {
    let pieces = deltas(&plan.answer, plan.delta_characters);
    let mut events = responses::events(&pieces.iter().map(String::as_str).collect::<Vec<_>>());
    if matches!(plan.mishap, Mishap::UpstreamBreaksOff | Mishap::ClientVanishes(_)) {
        events.truncate(events.len().div_ceil(2));
    }
    for event in events {
        socket.send(&event).await;
        if plan.mishap == Mishap::SlowUpstream {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    plan.mishap != Mishap::UpstreamBreaksOff
}

/// Returns how the turn ended, and how many forbidden bytes the client got.
pub async fn play(plan: &Plan, gateway: SocketAddr) -> (Ending, u64) {
    let (mut raw, mut text) = (String::new(), String::new());
    // It gives the status that the turn would have had over HTTP, unless the socket breaks.
    let turn = async {
        let path = format!("{}/v1/responses?plan={}", plan.prefix(), plan.number);
        let mut socket = Socket::connect(gateway, &path).await.ok().filter(Socket::is_upgraded)?;
        socket.send(&json!({"type": "response.create", "input": plan.prompt})).await;
        loop {
            let event = socket.next().await.filter(|frame| frame.opcode != CLOSE)?.json();
            raw += &event.to_string();
            text += event["delta"].as_str().unwrap_or_default();
            match event["type"].as_str()? {
                "response.completed" => return Some(200),
                "error" => return u16::try_from(event["status"].as_u64()?).ok(),
                _ => {}
            }
        }
    };
    let outcome = match plan.mishap {
        Mishap::ClientVanishes(patience) => tokio::time::timeout(patience, turn).await.ok(),
        _ => Some(turn.await),
    };
    let ending = match outcome {
        None => Ending::Abandoned,
        Some(None) => Ending::Failed,
        Some(Some(status)) => plan.judge(status, &raw, &text),
    };
    (ending, forbidden_bytes(&raw).max(forbidden_bytes(&text)))
}
