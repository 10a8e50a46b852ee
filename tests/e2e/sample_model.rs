//! The sample model and the launchers, with no service in between.

use std::process::Command;

use testkit::{Call, Encoding, Format, Gate, Model, Port, Process, Redis, Reply, wait_until};

#[tokio::test]
async fn each_format_carries_the_text() {
    let model = Model::start();
    let text = "潮水 is \"high\" 🌊\nat noon.";
    model.say(text);
    for format in Format::ALL {
        let ask =
            |streamed| post(&model, &format.path(streamed)).json(&format.request("When?", streamed)).send();
        assert_eq!(format.reply_text(&ask(false).await.json()), Some(text), "{format:?}");
        assert_eq!(format.stream_text(&ask(true).await.body), text, "{format:?}");
    }
    assert!(model.requests().iter().all(|request| !request.cancelled()));
}

#[tokio::test]
async fn scripts_are_followed_and_cancellation_is_seen() {
    let model = Model::start();
    for encoding in Encoding::ALL {
        model.script(Reply::new(201).chunks(["one ", "two"]).encoded(encoding).trailer("x-end", "yes"));
        let answer = post(&model, "/").body("hello").encoded(encoding).trailer("x-sum", "5").send().await;
        assert_eq!((answer.status, answer.text().as_str()), (201, "one two"));
        assert_eq!(answer.trailers["x-end"], "yes");
        assert_eq!(model.last_request().text(), "hello");
        assert_eq!(model.last_request().trailers["x-sum"], "5");
    }

    model.script(Reply::new(200).chunk("half").break_off());
    let answer = post(&model, "/").send().await;
    assert!(answer.broken && answer.body == "half", "{answer:?}");

    let gate = Gate::default();
    model.script(Reply::new(200).chunk("first").wait_for(&gate).chunk("second").hang());
    let mut stream = post(&model, "/").open().await;
    assert_eq!(stream.next_chunk().await.unwrap(), "first");
    gate.open();
    assert_eq!(stream.next_chunk().await.unwrap(), "second");
    assert!(!model.last_request().cancelled());
    drop(stream);
    wait_until("the cancellation", || model.last_request().cancelled()).await;
}

#[tokio::test]
async fn redis_comes_back_on_its_port() {
    let mut redis = Redis::start_with_search().await;
    let address = ("127.0.0.1", redis.port());
    redis.stop();
    assert!(std::net::TcpStream::connect(address).is_err());
    redis.restart().await;
    assert!(std::net::TcpStream::connect(address).is_ok());
}

/// Runs itself as a child, which starts Redis and is then killed.
#[tokio::test]
async fn children_die_with_a_killed_test_run() {
    const NAME: &str = "sample_model::children_die_with_a_killed_test_run";
    if let Ok(port) = std::env::var("DOOMED_REDIS_PORT") {
        let _redis = Redis::start_with(&["--port", &port]).await;
        println!("Redis is up");
        return tokio::time::sleep(testkit::PATIENCE).await;
    }
    let (port, folder) = (Port::reserve(), tempfile::tempdir().unwrap());
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", NAME, "--nocapture"]).env("TMPDIR", folder.path());
    let mut run = Process::spawn(command.env("DOOMED_REDIS_PORT", port.number().to_string()));
    wait_until("Redis to start", || run.stdout().contains("Redis is up")).await;
    assert!(port.is_listening());
    run.signal("KILL");
    wait_until("Redis to die", || !port.is_listening()).await;
}

fn post(model: &Model, path: &str) -> Call {
    Call::new(model.address(), "POST", path)
}
