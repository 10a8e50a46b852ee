use std::time::{Duration, Instant};

use futures_util::future::join_all;
use testkit::formats::prose;
use testkit::{BAD, Fault, RetryAfter, eventually, wait_until};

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
async fn a_tenant_that_throttles_bursts_sends_no_429() {
    let stack = Stack::builder().config("{airs: {requests_per_second: 20, retries: 0}}").start().await;
    stack.airs.throttle(15, Duration::from_millis(100));
    for answer in join_all((0..20).map(|_| stack.chat("Hi").send())).await {
        answer.assert_ok();
    }
    assert_eq!(stack.airs.stats().scans, 40);
}

#[tokio::test]
async fn a_lone_429_that_asks_for_minutes_lets_nothing_pass_unscanned() {
    let stack = Stack::builder().policy("{on_scanner_error: allow}").start().await;
    stack.airs.fail_next(1, Fault::RateLimited(RetryAfter::InError(5, "minute")));
    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn while_429s_go_on_only_probes_are_sent() {
    let stack = Stack::builder().config("{airs: {timeout: 60s, retries: 10}}").start().await;
    stack.airs.fail(Fault::RateLimited(RetryAfter::Header(1)));
    let mut answers = vec![tokio::spawn(stack.chat("Hi").send())];
    wait_until("the first probe", || stack.airs.stats().scans == 2).await;
    answers.extend((0..20).map(|_| tokio::spawn(stack.chat("Hi").send())));
    wait_until("two more probes", || stack.airs.stats().scans >= 4).await;
    let scans = stack.airs.scans();
    stack.airs.heal();
    assert!(scans.windows(2).all(|pair| pair[1].received - pair[0].received >= Duration::from_secs(1)));
    for answer in answers {
        answer.await.unwrap().assert_ok();
    }
}

#[tokio::test]
async fn one_clients_flood_does_not_hold_up_another() {
    let settings = "{airs: {requests_per_second: 10, timeout: 60s}}";
    let stack = Stack::builder().config(settings).policy("{app_user: {header: x-user}}").start().await;
    let flood: Vec<_> =
        (0..150).map(|_| tokio::spawn(stack.chat("Flood").header("x-user", "ana").send())).collect();
    let queued = async || (stack.service.metric("queued_scans", &[]).await >= 100.0).then_some(());
    eventually("the flood to queue", queued).await;

    let before = times_scanned(&stack, "Flood");
    stack.chat("Hi").header("x-user", "bo").send().await.assert_ok();
    // In one common line, a hundred of the flood's scans would have come first.
    assert!(times_scanned(&stack, "Flood") - before < 50);
    for answer in flood {
        answer.abort();
    }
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
    let answer = stack.chat(&format!("{} {BAD}", prose(900_000))).send().await;
    assert!(answer.assert_refused(503, "scanner_rejected").contains("airs.requests_per_second"));
    let statuses: Vec<_> =
        join_all((0..20).map(|_| stack.chat(BAD).send())).await.iter().map(|answer| answer.status).collect();
    assert!(statuses.contains(&403) && statuses.contains(&503), "{statuses:?}");
    stack.assert_model_not_reached();
}
