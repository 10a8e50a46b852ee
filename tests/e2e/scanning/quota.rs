use std::time::{Duration, Instant};

use futures_util::future::join_all;
use testkit::formats::prose;
use testkit::{BAD, Fault, RetryAfter, wait_until};

use super::*;

#[tokio::test]
async fn a_burst_is_spread_over_the_quota_and_nothing_is_refused() {
    let stack = Stack::builder().config("{airs: {requests_per_second: 4}}").start().await;
    let began = Instant::now();
    for answer in join_all((0..6).map(|_| stack.chat("Hi").send())).await {
        answer.assert_ok();
    }
    let scans = stack.airs.scans();
    assert_eq!(scans.len(), 12);
    for (position, scan) in scans.iter().enumerate() {
        assert!(
            scan.received - began >= Duration::from_secs(position as u64 / 4),
            "scan {position} was early"
        );
    }
    assert_eq!(stack.service.metric("queued_scans", &[]).await, 0.0);
}

#[tokio::test]
async fn a_429_holds_back_other_requests_too() {
    let stack = Stack::builder().config("{airs: {retries: 0}}").start().await;
    stack.airs.fail_next(1, Fault::RateLimited(RetryAfter::Header(1)));
    stack.chat("Hi").send().await.assert_refused(503, "scanner_unavailable");
    stack.chat("Hi").send().await.assert_ok();
    let scans = stack.airs.scans();
    assert!(scans[1].received - scans[0].received >= Duration::from_secs(1));
    stack.service.wait_for_log("airs.requests_per_second").await;
}

#[tokio::test]
async fn a_small_request_overtakes_a_huge_one() {
    let stack = Stack::builder().config("{airs: {requests_per_second: 10, timeout: 60s}}").start().await;
    let links = "http://a.example/a-path-of-some-length ".repeat(20_000);
    let huge = tokio::spawn(stack.chat(&links).send());
    wait_until("its first scans", || stack.airs.stats().scans > 0).await;
    stack.chat("Hi").send().await.assert_ok();
    assert!(!huge.is_finished());

    huge.abort();
    stack.service.wait_for_metric("queued_scans", &[], 0.0).await;
}

#[tokio::test]
async fn overflowing_the_queue_does_not_get_past_a_fail_open_policy() {
    let settings = "{airs: {requests_per_second: 2, timeout: 3s}}";
    let stack = Stack::builder().config(settings).policy("{on_scanner_error: allow}").start().await;
    stack.chat(&format!("{} {BAD}", prose(900_000))).send().await.assert_refused(503, "scanner_rejected");
    let statuses: Vec<_> =
        join_all((0..20).map(|_| stack.chat(BAD).send())).await.iter().map(|answer| answer.status).collect();
    assert!(statuses.contains(&403) && statuses.contains(&503), "{statuses:?}");
    stack.assert_model_not_reached();
}
