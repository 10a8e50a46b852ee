//! The real `airs-extproc serve`, and what it writes.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{Answer, Call, Emulator, Port, Process, airs, eventually, wait_until};

use super::{merge, yaml};

/// The binary, with none of the caller's keys, proxies or settings in its environment.
pub fn binary() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_airs-extproc"));
    let kept = ["LLVM_PROFILE_FILE", "RUST_BACKTRACE"];
    command.env_clear().envs(std::env::vars_os().filter(|(name, _)| kept.iter().any(|kept| name == kept)));
    command
}

pub struct Service {
    /// For signals and the exit status.
    pub process: Process,
    /// `IP:PORT` or `unix:PATH`.
    pub grpc: String,
    pub admin: SocketAddr,
    /// Holds the config file and the key file.
    pub folder: TempDir,
    config: Value,
    builder: ServiceBuilder,
    _ports: [Port; 2],
}

impl Service {
    /// For a service without Envoy, or a second replica.
    pub fn builder() -> ServiceBuilder {
        ServiceBuilder::default()
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("config.yaml")
    }

    pub fn key_file(&self) -> PathBuf {
        self.folder.path().join("key")
    }

    /// Merges YAML into the config file, replacing the file in one step. Doesn't wait for the reload.
    pub fn edit_config(&mut self, patch: &str) {
        merge(&mut self.config, yaml(patch));
        write_config(&self.folder, &self.config);
    }

    /// Kills the service if it still runs, and starts it again on the same addresses with empty logs.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = self.builder.spawn(&self.folder);
        self.wait_until_up().await;
    }

    /// The audit lines so far. A line is written a moment after its exchange ends: see [`Self::decision`].
    pub fn decisions(&self) -> Vec<Value> {
        let stdout = self.process.stdout();
        let lines = stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str(line).expect("an audit line is JSON")).collect()
    }

    /// Waits for the audit line with this index, counted from 0.
    pub async fn decision(&self, index: usize) -> Value {
        eventually(&format!("audit line {index}"), async || self.decisions().into_iter().nth(index)).await
    }

    /// Standard error so far.
    pub fn logs(&self) -> String {
        self.process.stderr()
    }

    pub async fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} in the log"), || self.logs().contains(text)).await;
    }

    /// `/healthz`, `/readyz` or `/metrics`.
    pub async fn admin_page(&self, path: &str) -> Answer {
        Call::new(self.admin, "GET", path).send().await
    }

    /// The sum of the series of `airs_extproc_<name>` that have these labels. 0 if there is none.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let page = self.admin_page("/metrics").await.text();
        let series = page.lines().filter_map(|line| line.strip_prefix("airs_extproc_")?.strip_prefix(name));
        series
            .filter(|rest| rest.starts_with(['{', ' ']))
            .filter(|rest| labels.iter().all(|(label, value)| rest.contains(&format!("{label}=\"{value}\""))))
            .map(|rest| {
                rest.rsplit(' ').next().and_then(|value| value.parse::<f64>().ok()).expect("a number")
            })
            .sum()
    }

    pub async fn wait_for_metric(&self, name: &str, labels: &[(&str, &str)], value: f64) {
        let what = format!("{name}{labels:?} to be {value}");
        eventually(&what, async || (self.metric(name, labels).await == value).then_some(())).await;
    }

    async fn wait_until_up(&mut self) {
        eventually("the service to be ready", async || {
            self.process.assert_running();
            let page = Call::new(self.admin, "GET", "/readyz").try_open().await.ok()?;
            (page.status == 200).then_some(())
        })
        .await;
    }
}

#[derive(Clone, Default)]
#[must_use]
pub struct ServiceBuilder {
    patches: Vec<Value>,
    env: Vec<(String, String)>,
    flags: Vec<String>,
}

impl ServiceBuilder {
    /// Merges YAML into the config. `null` removes a key.
    pub fn config(mut self, patch: &str) -> Self {
        self.patches.push(yaml(patch));
        self
    }

    /// Merges YAML into the policy `default`.
    pub fn policy(mut self, patch: &str) -> Self {
        self.patches.push(json!({"policies": {"default": yaml(patch)}}));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Further flags of `serve`.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(ToString::to_string));
        self
    }

    pub async fn start(self, emulator: &Emulator) -> Service {
        let folder = TempDir::new().expect("a temporary folder");
        let key_file = folder.path().join("key");
        fs::write(&key_file, airs::KEY).expect("the key is written");
        let ports = [Port::reserve(), Port::reserve()];
        let mut config = json!({
            "listen": {"grpc": ports[0].address(), "admin": ports[1].address()},
            // The default deadlines could pass on a busy machine.
            "airs": {"endpoint": emulator.url(), "api_key_file": key_file, "timeout": "14s", "connect_timeout": "10s"},
            "policies": {"default": {"profile": airs::BLOCK}},
        });
        self.patches.iter().for_each(|patch| merge(&mut config, patch.clone()));
        write_config(&folder, &config);

        let listen = |name: &str| config["listen"][name].as_str().expect("a listen address").to_owned();
        let (grpc, admin) = (listen("grpc"), listen("admin").parse().expect("the admin address is IP:PORT"));
        let process = self.spawn(&folder);
        let mut service = Service { process, grpc, admin, folder, config, builder: self, _ports: ports };
        service.wait_until_up().await;
        service
    }

    fn spawn(&self, folder: &TempDir) -> Process {
        let mut command = binary();
        command.args(["serve", "--config"]).arg(folder.path().join("config.yaml")).args(&self.flags);
        Process::spawn(command.envs(self.env.iter().cloned()))
    }
}

fn write_config(folder: &TempDir, config: &Value) {
    let draft = folder.path().join("draft");
    fs::write(&draft, serde_yaml_ng::to_string(config).expect("a value serializes"))
        .expect("the config is written");
    fs::rename(draft, folder.path().join("config.yaml")).expect("the config is replaced");
}
