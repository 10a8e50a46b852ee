//! The budget that all exchanges share.

use futures_util::stream::{FuturesUnordered, StreamExt};
use testkit::formats::prose;
use testkit::{Encoding, eventually};

use super::*;

const BUDGET: f64 = (4 << 20) as f64;

async fn stack() -> Stack {
    let limits = "limits: {request_bytes: 1MiB, held_reply_bytes: 1MiB, total_held_bytes: 4MiB}";
    Stack::builder().config(limits).start().await
}

#[tokio::test]
async fn large_requests_past_the_budget_are_refused_and_the_others_served() {
    let stack = stack().await;
    let plain = stack.chat(&prose(200_000));
    // Neither of these costs what its size on the wire suggests.
    let compressed = plain.clone().encoded(Encoding::Zstd);
    let many_strings = stack.chat(&format!("[{}\"\"]", "\"\",".repeat(25_000)));
    for call in [plain, compressed, many_strings] {
        stack.airs.pause();
        let mut answers: FuturesUnordered<_> = (0..24).map(|_| tokio::spawn(call.clone().send())).collect();
        // Each needs more than 512 KiB, so at most seven fit.
        for _ in 0..17 {
            answers.next().await.unwrap().unwrap().assert_refused(503, "overloaded");
            assert!(stack.service.metric("held_bytes", &[]).await <= BUDGET);
        }
        stack.assert_model_not_reached();
        stack.airs.resume();
        let statuses: Vec<_> = answers.map(|answer| answer.unwrap().status).collect().await;
        assert!(statuses.iter().all(|status| matches!(status, 200 | 503)), "{statuses:?}");
        assert_recovered(&stack).await;
        call.send().await.assert_ok();
        stack.model.take_requests();
    }
}

#[tokio::test]
async fn replies_that_are_held_count_too() {
    let stack = stack().await;
    stack.model.script(Reply::typed("application/json").chunk(vec![b' '; 600_000]).hang());
    let mut answers: FuturesUnordered<_> = (0..8).map(|_| tokio::spawn(stack.chat("Hi").send())).collect();
    for _ in 0..5 {
        answers.next().await.unwrap().unwrap().assert_refused(503, "overloaded");
    }
    answers.iter().for_each(|client| client.abort());
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn so_does_the_window_of_a_decoder() {
    let stack = Stack::start().await;
    let keep_alives = vec![format!(": ping{}\n\n", " ".repeat(10_000)); 100];
    let reply = event_stream().chunks(keep_alives).paced(std::time::Duration::from_millis(1));
    stack.model.script(reply.chunk("").encoded(Encoding::Zstd).hang());
    let mut stream = stack.get("/mcp").open().await;
    stream.read_until(|body| body.len() >= 1_000_000).await;
    eventually("the window to be counted", async || {
        (stack.service.metric("held_bytes", &[]).await >= 1_000_000.0).then_some(())
    })
    .await;
    drop(stream);
    assert_recovered(&stack).await;
}
