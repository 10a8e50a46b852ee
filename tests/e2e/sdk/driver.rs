//! The Rust end of tests/sdk/driver.py.

use std::process::{Command, Stdio};

use serde_json::{Value, json};
use testkit::{PATIENCE, tools};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};

/// A script of tests/sdk, which sees none of the caller's keys, proxies or cloud settings.
pub fn script(name: &str) -> Command {
    let mut command = tools::python();
    command.arg(tools::root().join("tests/sdk").join(name)).env_clear();
    command.envs([("HOME", "/nonexistent"), ("AWS_EC2_METADATA_DISABLED", "true")]);
    command
}

pub struct Driver {
    /// The function in tests/sdk/clients.py that makes the calls.
    pub client: &'static str,
    url: String,
    python: Child,
    output: Lines<BufReader<ChildStdout>>,
    call: Value,
    text: String,
}

#[derive(Debug)]
pub struct Outcome {
    call: Value,
    /// All the text that the SDK handed over.
    pub text: String,
    /// Null if it raised nothing.
    raised: Value,
}

impl Driver {
    pub fn start(url: String) -> Self {
        let mut command = tokio::process::Command::from(script("driver.py"));
        let mut python =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let output = BufReader::new(python.stdout.take().unwrap()).lines();
        Self { client: "", url, python, output, call: Value::Null, text: String::new() }
    }

    pub async fn call(&mut self, prompt: &str, streamed: bool) -> Outcome {
        self.begin(prompt, streamed).await;
        self.finish().await
    }

    pub async fn begin(&mut self, prompt: &str, streamed: bool) {
        self.call = json!({"client": self.client, "url": self.url, "prompt": prompt, "stream": streamed});
        let line = format!("{}\n", self.call);
        self.python.stdin.as_mut().unwrap().write_all(line.as_bytes()).await.unwrap();
    }

    pub async fn first_text(&mut self) {
        if let Some(end) = self.read_line().await {
            panic!("{} ended before any text: {end}", self.call);
        }
    }

    pub async fn finish(&mut self) -> Outcome {
        loop {
            if let Some(raised) = self.read_line().await {
                return Outcome { call: self.call.take(), text: std::mem::take(&mut self.text), raised };
            }
        }
    }

    /// Gives the call's end, if the line was that.
    async fn read_line(&mut self) -> Option<Value> {
        let Ok(Ok(Some(line))) = tokio::time::timeout(PATIENCE, self.output.next_line()).await else {
            panic!("the driver has died or stalled in {}", self.call);
        };
        let line: Value = serde_json::from_str(&line).unwrap();
        self.text += line["text"].as_str().unwrap_or_default();
        line.get("end").cloned()
    }
}

impl Outcome {
    #[track_caller]
    pub fn assert_text(&self, text: &str) {
        assert!(self.raised.is_null(), "{self:?}");
        assert_eq!(self.text, text, "{}", self.call);
    }

    #[track_caller]
    pub fn assert_raised(&self, class: &str, message_part: &str) -> &Self {
        let says = |field: &str| self.raised[field].as_str().unwrap_or_default();
        assert!(says("class").ends_with(class), "expected {class}: {self:?}");
        assert!(says("message").contains(message_part), "expected {message_part:?}: {self:?}");
        self
    }

    #[track_caller]
    pub fn assert_no_text(&self) {
        assert!(self.text.is_empty(), "{self:?}");
    }
}
