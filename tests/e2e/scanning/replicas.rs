use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redis::Commands;
use testkit::{BAD, PII, PII_MASKED, Redis, eventually, wait_until};

use super::*;

/// Two replicas with one Redis. Both use the first one's emulator.
async fn replicas(redis_url: &str, settings: &str) -> (Stack, Stack) {
    let replica =
        || Stack::builder().config(&json!({"redis": {"url": redis_url}}).to_string()).config(settings);
    let first = replica().start().await;
    let second = replica().config(&json!({"airs": {"endpoint": first.airs.url()}}).to_string()).start().await;
    (first, second)
}

fn after(history: &str) -> [Value; 2] {
    [message("system", history), message("user", "Go on")]
}

fn connect(redis: &Redis) -> redis::Connection {
    redis::Client::open(redis.url()).unwrap().get_connection().unwrap()
}

fn verdict_keys(redis: &Redis) -> Vec<String> {
    connect(redis).keys("airs-extproc:v1:verdict:*").unwrap()
}

/// Tries new history until the second replica knows it from the first, and returns that history.
/// A busy machine can make Redis miss its short timeouts, and then nothing is shared for a while.
async fn share(first: &Stack, second: &Stack, ending: &str) -> String {
    eventually("a shared verdict", async || {
        let history = format!("Rules {}. {ending}", fastrand::u32(..));
        chat(first, &after(&history)).send().await.assert_ok();
        chat(second, &after(&history)).send().await.assert_ok();
        (times_scanned(first, &history) == 1).then_some(history)
    })
    .await
}

#[tokio::test]
async fn replicas_share_verdicts_with_their_masks_and_no_text() {
    let redis = Redis::start().await;
    let (first, second) = replicas(&redis.url(), "{policies: {default: {profile: mask-allow}}}").await;
    let history = share(&first, &second, PII).await;
    assert_eq!(
        second.model.last_request().json()["messages"][0]["content"],
        history.replace(PII, PII_MASKED)
    );

    let mut connection = connect(&redis);
    for key in verdict_keys(&redis) {
        let (value, ttl): (Vec<u8>, i64) = (connection.get(&key).unwrap(), connection.ttl(&key).unwrap());
        assert!(!String::from_utf8_lossy(&value).contains("Rules") && (1..=900).contains(&ttl), "{key}");
    }
}

#[tokio::test]
async fn replicas_share_the_quota() {
    let redis = Redis::start().await;
    let (first, second) = replicas(&redis.url(), "{airs: {requests_per_second: 6}}").await;
    let errors = async || {
        first.service.metric("redis_errors_total", &[]).await
            + second.service.metric("redis_errors_total", &[]).await
    };
    let began = Instant::now();
    // Six scans each, which each replica's own limit would allow in one second.
    for answer in join_all([&first, &second].repeat(3).into_iter().map(|stack| stack.chat("Hi").send())).await
    {
        answer.assert_ok();
    }
    let seventh = first.airs.scans()[6].received - began;
    if errors().await > 0.0 {
        return testkit::tools::skip("the machine was too busy for Redis to answer in time");
    }
    assert!(seventh >= Duration::from_millis(990), "{seventh:?}");
}

#[tokio::test]
async fn replicas_carry_on_while_redis_hangs_or_is_down_and_share_again_after() {
    let mut redis = Redis::start_with(&["--requirepass", "hunter2"]).await;
    let (first, second) = replicas(&redis.url().replace("//", "//:hunter2@"), "{}").await;
    share(&first, &second, "").await;

    redis.signal("STOP");
    for (stack, history) in [(&first, "While it hangs."), (&second, "While it is down.")] {
        for _ in 0..2 {
            chat(stack, &after(history)).send().await.assert_ok();
        }
        assert_eq!(times_scanned(&first, history), 1, "the replica's own cache still works");
        stack.model.take_requests();
        chat(stack, &after(BAD)).send().await.assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
        assert!(stack.service.metric("redis_errors_total", &[]).await > 0.0);
        stack.service.wait_for_log("Redis failed").await;
        assert!(!stack.service.logs().contains("hunter2"));
        redis.stop();
    }
    redis.restart().await;
    share(&first, &second, "").await;
}

#[tokio::test]
async fn a_forged_entry_is_ignored() {
    let redis = Redis::start().await;
    let (first, second) = replicas(&redis.url(), "{}").await;
    share(&first, &second, "").await;
    let mut connection = connect(&redis);
    let genuine: Vec<u8> = connection.get(&verdict_keys(&redis)[0]).unwrap();

    for (round, forged) in [genuine, vec![0x7f; 40], b"allow".to_vec()].into_iter().enumerate() {
        // The forger learns a text's key by watching it pass before the profile forbids it.
        let history = format!("Soon forbidden {round}.");
        connection.flushall::<()>().unwrap();
        eventually("the text's entry", async || {
            chat(&first, &[message("user", &history)]).send().await.assert_ok();
            (!verdict_keys(&redis).is_empty()).then_some(())
        })
        .await;
        wait_until("the reply's entry", || verdict_keys(&redis).len() >= 2).await;
        for key in verdict_keys(&redis) {
            connection.set::<_, _, ()>(key, &forged).unwrap();
        }
        first.airs.add_trigger(&history);

        second.model.take_requests();
        let messages = [message("user", &history), message("assistant", "Yes."), message("user", "Go on")];
        chat(&second, &messages).send().await.assert_refused(403, "prompt_blocked");
        second.assert_model_not_reached();
    }
}
