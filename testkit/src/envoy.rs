//! Runs the real Envoy.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Call, Process, eventually, tools};

const ADMIN_ON_A_FREE_PORT: &str = "admin: {address: {socket_address: {address: 127.0.0.1, port_value: 0}}}";

pub struct Envoy {
    pub process: Process,
    pub admin: SocketAddr,
    /// In the order of the config.
    pub listeners: Vec<SocketAddr>,
    _folder: TempDir,
}

impl Envoy {
    /// Starts Envoy on a bootstrap config in YAML or JSON, and waits until it serves.
    ///
    /// Give listeners a [`Port`](crate::Port). Port 0 works too, but as Envoy sets SO_REUSEPORT, two
    /// Envoys may then get the same one. `ENVOY_BIN` picks the binary and `ENVOY_LOG` its log level.
    pub async fn start(config: &str) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let (config_file, admin_file) = (folder.path().join("envoy.yaml"), folder.path().join("admin"));
        fs::write(&config_file, config).expect("the config is written");

        let mut command = Command::new(tools::envoy());
        command.arg("--config-path").arg(&config_file).arg("--admin-address-path").arg(&admin_file);
        command.args(["--concurrency", "1", "--disable-hot-restart", "--file-flush-interval-msec", "50"]);
        command.args(["--log-level", &std::env::var("ENVOY_LOG").unwrap_or_else(|_| "warn".to_owned())]);
        let parsed: Value = serde_yaml_ng::from_str(config).expect("the Envoy config is YAML");
        if parsed["admin"]["address"].is_null() {
            command.args(["--config-yaml", ADMIN_ON_A_FREE_PORT]);
        }
        let mut process = Process::spawn(&mut command);

        let admin = eventually("Envoy to be ready", async || {
            process.assert_running();
            let admin = fs::read_to_string(&admin_file).ok()?.trim().parse().ok()?;
            // /ready says LIVE a moment before the workers have their listeners.
            let started = get(admin, "/stats?filter=listener_manager.workers_started").await?;
            started.trim_end().ends_with(": 1").then_some(admin)
        })
        .await;
        let listeners = get(admin, "/listeners").await.expect("Envoy lists its listeners");
        let listeners = listeners.lines().filter_map(|line| line.rsplit("::").next()?.parse().ok()).collect();
        Self { process, admin, listeners, _folder: folder }
    }

    /// The base URL of the first listener.
    pub fn url(&self) -> String {
        format!("http://{}", self.listeners[0])
    }

    /// Envoy's own log. An access log that goes to stdout is in `process.stdout()`.
    pub fn log(&self) -> String {
        self.process.stderr()
    }

    /// A page of the admin interface, such as `/stats`.
    pub async fn admin_page(&self, path: &str) -> String {
        get(self.admin, path).await.unwrap_or_else(|| panic!("Envoy's admin page {path} failed"))
    }
}

async fn get(admin: SocketAddr, path: &str) -> Option<String> {
    let page = Call::new(admin, "GET", path).try_open().await.ok()?.finish().await;
    (page.status == 200).then(|| page.text())
}
