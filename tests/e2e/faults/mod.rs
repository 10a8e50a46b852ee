//! Mixed clean and forbidden load through Envoy, while everything around the service fails in turn.
//!
//! `FAULTS_EXCHANGES` and `FAULTS_SEED` change the run. `scripts/soak` sets them.

mod plan;
mod sockets;
mod trouble;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::json;
use testkit::socket::SocketServer;
use testkit::{PATIENCE, Postgres, Redis, airs, eventually, tools, wait_until};
use tokio::task::JoinSet;

use crate::harness::Stack;
use plan::{Ending, Plan};
use trouble::Trouble;

const CLIENTS: usize = 24;

/// Everything that can be made to fail.
struct World {
    stack: Stack,
    redis: Redis,
    postgres: Postgres,
}

/// What the clients and the model share.
struct Load {
    gateway: SocketAddr,
    client: reqwest::Client,
    seed: u64,
    started: AtomicU64,
    endings: Mutex<BTreeMap<Ending, u64>>,
    socket_endings: Mutex<BTreeMap<Ending, u64>>,
    forbidden_bytes: Arc<AtomicU64>,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_forbidden_is_delivered_and_nothing_hangs_or_is_left() {
    let (exchanges, seed) = (setting("FAULTS_EXCHANGES", 1500), setting("FAULTS_SEED", 1));
    let socket_server = SocketServer::start().await;
    let mut world = World::start(socket_server.address()).await;
    let load = Load::start(&world.stack, seed);
    tokio::spawn(sockets::serve(socket_server, Arc::clone(&load.forbidden_bytes)));
    let (began, mut rng) = (Instant::now(), Rng::with_seed(seed));

    // The service is killed in the first half only, so that a leak has the second half to show.
    let rounds = 2 * exchanges.div_ceil(100_000);
    let share = exchanges.div_ceil(rounds * Trouble::ALL.len() as u64);
    for round in 0..rounds {
        let mut troubles = Trouble::ALL;
        rng.shuffle(&mut troubles);
        for trouble in troubles {
            let trouble = if trouble.ends_service() && round >= rounds / 2 { Trouble::None } else { trouble };
            trouble.strike(&mut world, &load, share, &mut rng).await;
        }
        world.assert_nothing_is_left().await;
        println!("{} exchanges in {:.0?}; service: {}", load.count(), began.elapsed(), world.footprint());
    }

    let endings = load.endings.lock().unwrap().clone();
    println!("{endings:?}; forbidden bytes delivered: {}", load.forbidden_bytes.load(Relaxed));
    assert_eq!(load.forbidden_bytes.load(Relaxed), 0);
    let seen: Vec<_> = endings.into_keys().collect();
    assert_eq!(seen, [Ending::Delivered, Ending::Masked, Ending::Blocked, Ending::Failed, Ending::Abandoned]);
    let on_sockets = load.socket_endings.lock().unwrap().clone();
    println!("Of those, on sockets: {on_sockets:?}");
    assert!(
        [Ending::Delivered, Ending::Blocked, Ending::Failed].iter().all(|it| on_sockets.contains_key(it))
    );

    for prefix in ["", plan::SEMANTIC_PREFIX] {
        let path = format!("{prefix}/v1/chat/completions");
        let call = world.stack.post(&path).json(&testkit::Format::OpenAiChat.request("Good morning", false));
        world.stack.model.say("Good morning");
        eventually("the service to recover", async || {
            (call.clone().send().await.status == 200).then_some(())
        })
        .await;
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

impl World {
    async fn start(socket_server: SocketAddr) -> Self {
        let (redis, postgres) = tokio::join!(Redis::start(), Postgres::start("secret"));
        let store = format!("postgres://postgres:secret@127.0.0.1:{}", postgres.port());
        let config = json!({
            "airs": {"timeout": "1s", "requests_per_second": 100_000, "breaker": {"cooldown": "100ms"}},
            "cache": {"max_bytes": "4MiB"},
            "redis": {"url": redis.url()},
            "shutdown": {"drain": "100ms"},
            "telemetry": {"audit_log": false},
            "embeddings": {"model_dir": tools::installed("potion")},
            "vector_store": {"kind": "pgvector", "url": store, "timeout": "10s"},
            "routes": [{"path_prefix": plan::SEMANTIC_PREFIX, "policy": "rules"}],
            "policies": {
                "default": {"profile": airs::MASK_ALLOW, "windows": {"max_wait": "200ms"}},
                "rules": {"profile": airs::MASK_ALLOW, "semantic": {"prompt": {"deny": [plan::DENIED]}}},
            },
        });
        let stack = Stack::builder()
            .config(&config.to_string())
            .envoy_flags(&["--no-access-log"])
            .edit_envoy(move |config| sockets::route_to(socket_server, config))
            .start()
            .await;
        stack.airs.set_recording(false);
        stack.model.set_recording(false);
        Self { stack, redis, postgres }
    }

    async fn assert_nothing_is_left(&mut self) {
        self.stack.service.process.assert_running();
        for gauge in ["open_exchanges", "held_bytes", "queued_scans"] {
            self.stack.service.wait_for_metric(gauge, &[], 0.0).await;
        }
        wait_until("the scans to be given up", || self.stack.airs.stats().in_flight == 0).await;
        self.assert_no_panic();
    }

    fn assert_no_panic(&self) {
        assert!(!self.stack.service.logs().contains("panic"));
    }

    fn footprint(&self) -> String {
        let folder = format!("/proc/{}", self.stack.service.process.id());
        let status = std::fs::read_to_string(format!("{folder}/status")).unwrap_or_default();
        let wanted = status
            .lines()
            .filter(|line| ["VmRSS", "VmHWM", "Threads"].iter().any(|name| line.starts_with(name)));
        let files = std::fs::read_dir(format!("{folder}/fd")).map_or(0, Iterator::count);
        format!(
            "{}, {files} open files",
            wanted.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
        )
    }
}

impl Load {
    fn start(stack: &Stack, seed: u64) -> Arc<Self> {
        let _ = airs_extproc::server::tls::crypto_provider().install_default();
        let load = Arc::new(Self {
            gateway: stack.envoy.listeners[0],
            client: reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap(),
            seed,
            started: AtomicU64::new(0),
            endings: Mutex::default(),
            socket_endings: Mutex::default(),
            forbidden_bytes: Arc::default(),
        });
        let shared = Arc::clone(&load);
        stack.model.script_with(move |request| {
            shared.forbidden_bytes.fetch_add(plan::forbidden_bytes(&request.text()), Relaxed);
            Plan::of(request).reply()
        });
        load
    }

    /// Starts so many more exchanges. Each client ends when none is left to start.
    fn run(self: &Arc<Self>, exchanges: u64) -> JoinSet<()> {
        let end = self.count() + exchanges;
        let client = move |load: Arc<Self>| async move {
            while let Ok(number) = load.started.fetch_update(Relaxed, Relaxed, |n| (n < end).then_some(n + 1))
            {
                let plan = Plan::new(load.seed << 32 | number);
                let outcome = tokio::time::timeout(PATIENCE, load.play(&plan)).await;
                let (ending, forbidden) = outcome.unwrap_or((Ending::Hung, 0));
                if forbidden > 0 || matches!(ending, Ending::Hung | Ending::Wrong) {
                    eprintln!("{ending:?}, with {forbidden} forbidden bytes: {plan:?}");
                }
                load.forbidden_bytes.fetch_add(forbidden, Relaxed);
                *load.endings.lock().unwrap().entry(ending).or_default() += 1;
                if plan.is_on_socket {
                    *load.socket_endings.lock().unwrap().entry(ending).or_default() += 1;
                }
                if ending == Ending::Failed {
                    // Without a pause, an outage would use up the exchanges that should see its end.
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        };
        (0..CLIENTS).map(|_| client(Arc::clone(self))).collect()
    }

    async fn play(&self, plan: &Plan) -> (Ending, u64) {
        if plan.is_on_socket {
            sockets::play(plan, self.gateway).await
        } else {
            plan.play(&self.client, &format!("http://{}", self.gateway)).await
        }
    }

    fn count(&self) -> u64 {
        self.started.load(Relaxed)
    }
}
