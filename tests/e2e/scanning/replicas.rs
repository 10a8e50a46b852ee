use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use redis::Commands;
use testkit::{BAD, PII, PII_MASKED, Redis, airs, eventually, wait_until};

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
    connect(redis).keys("airs-extproc:v2:verdict:*").unwrap()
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
async fn one_replica_finds_a_bad_message_among_200_and_the_other_pays_nothing_for_it() {
    let redis = Redis::start().await;
    let (first, second) =
        replicas(&redis.url(), "{policies: {default: {on_blocked_context: replace}}}").await;
    eventually("a shared block", async || {
        let id = fastrand::u32(..);
        let mut messages =
            Vec::from_iter((0..201).map(|n| message(["user", "assistant"][n % 2], &format!("{id}: {n}."))));
        messages[76] = message("user", &format!("{id}: {BAD}"));
        chat(&first, &messages).send().await.assert_ok();
        assert!(first.airs.take_scans().len() <= 40);
        chat(&second, &messages).send().await.assert_ok();

        let forwarded = first.model.last_request();
        assert!(!forwarded.text().contains(BAD) && forwarded.text() == second.model.last_request().text());
        let scans = first.airs.take_scans();
        (scans.len() == 2 && !scans.iter().any(|scan| scan.contains(BAD))).then_some(())
    })
    .await;
}

#[tokio::test]
async fn replicas_share_the_quota() {
    let redis = Redis::start().await;
    let (first, second) = replicas(&redis.url(), "{airs: {requests_per_second: 6}}").await;
    let errors = async || {
        first.service.metric("redis_errors_total", &[]).await
            + second.service.metric("redis_errors_total", &[]).await
    };
    // A busy machine can make Redis miss its short timeouts. Then the replicas share nothing for a while, and only
    // a later round counts.
    let seventh = eventually("a round in which Redis answers every scan", async || {
        connect(&redis).flushall::<()>().unwrap();
        first.airs.take_scans();
        let (errors_before, began) = (errors().await, Instant::now());
        // Six scans each, which each replica's own limit would allow in one second.
        let calls = [&first, &second].repeat(3).into_iter().map(|stack| stack.chat("Hi").send());
        for answer in join_all(calls).await {
            answer.assert_ok();
        }
        if errors().await > errors_before {
            tokio::time::sleep(Duration::from_secs(2)).await;
            return None;
        }
        Some(first.airs.scans()[6].received - began)
    })
    .await;
    assert!(seventh >= Duration::from_millis(990), "{seventh:?}");
}

/// The key and the value under which the first release kept an allowed text.
fn version_1_entry(stack: &Stack, kind: &str, text: &str, mask: &[usize]) -> (String, Vec<u8>) {
    let tenant = format!("{}{}\n{}", stack.airs.url(), airs::SCAN_PATH, airs::KEY);
    let keyed = |purpose| blake3::Hasher::new_keyed(&blake3::derive_key(purpose, tenant.as_bytes()));
    let mut key = keyed("airs-extproc v1 cache keys");
    for field in [kind, airs::MASK_ALLOW, "block"] {
        key.update(&(field.len() as u64).to_le_bytes()).update(field.as_bytes());
    }
    let key = key.update(text.as_bytes()).finalize();
    let expires = (SystemTime::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(600)).as_millis() as usize;
    let mut value: Vec<u8> =
        [expires].iter().chain(mask).flat_map(|&number| (number as u64).to_be_bytes()).collect();
    value.extend(
        keyed("airs-extproc v1 cache values").update(key.as_bytes()).update(&value).finalize().as_bytes(),
    );
    (format!("airs-extproc:v1:verdict:{key}"), value)
}

#[tokio::test]
async fn entries_of_version_1_are_read_except_for_calls_whose_tool_they_do_not_name() {
    let redis = Redis::start().await;
    let settings = json!({"redis": {"url": redis.url()}}).to_string();
    let stack = Stack::builder().config(&settings).policy("{profile: mask-allow}").start().await;
    eventually("Redis to answer in time", async || {
        let id = fastrand::u32(..);
        let (rules, arguments, result) =
            (format!("{PII} is rule {id}."), json!({"id": id}), format!("Result {id}"));
        for (key, value) in [
            version_1_entry(&stack, "system", &rules, &[0, PII.len()]),
            version_1_entry(&stack, "tool_call", &arguments.to_string(), &[]),
            version_1_entry(&stack, "tool_result", &result, &[]),
        ] {
            connect(&redis).set::<_, _, ()>(key, value).unwrap();
        }
        let mut messages = vec![message("system", &rules)];
        messages.extend(tool_step(0, "find", &arguments, &result));
        messages.extend([message("assistant", "Done."), message("user", "Go on")]);
        chat(&stack, &messages).send().await.assert_ok();

        assert_eq!(
            stack.model.last_request().json()["messages"][0]["content"],
            rules.replace(PII, PII_MASKED)
        );
        let scanned = [&rules, &arguments.to_string(), &result].map(|text| times_scanned(&stack, text));
        (scanned == [0, 1, 0]).then_some(())
    })
    .await;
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
