//! What replicas share through Redis: verdicts and the quota. Redis is neither trusted nor relied on.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisResult, Script};
use tokio::time::Instant;

use super::cache_entry::{Entry, Seal};
use super::cache_key::{Key, SharedKeys};
use super::quota::burst;
use crate::config::Redis;
use crate::telemetry::metrics;

const VERDICTS: &str = "airs-extproc:v2:verdict";
/// The first release wrote these. They are read, and never written.
const VERSION_1_VERDICTS: &str = "airs-extproc:v1:verdict";
/// The list is the same as in the first release, so replicas of both share one quota.
const QUOTA: &str = "airs-extproc:v1:quota";
const CONNECT_TIMEOUT: Duration = Duration::from_millis(750);
const COMMAND_TIMEOUT: Duration = Duration::from_millis(250);
/// How long Redis is left alone after a failure.
const REST: Duration = Duration::from_secs(2);
/// The most entries in one command, so that a flood of tiny messages can't make it time out.
const MOST_KEYS: usize = 4096;

/// Keeps the start times of the last second's scans, by Redis's clock. It takes the rate, the burst and the burst's
/// period, and returns the milliseconds to wait.
static TAKE_TURN: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
         local now = time[1] * 1000 + math.floor(time[2] / 1000)
         local function wait(most, period)
           local oldest = tonumber(redis.call('LINDEX', KEYS[1], most - 1))
           if oldest and oldest <= now then return oldest + period - now end
           return 0
         end
         local longest = math.max(wait(ARGV[1], 1000), wait(ARGV[2], ARGV[3]))
         if longest > 0 then return longest end
         redis.call('LPUSH', KEYS[1], string.format('%d', now))
         redis.call('LTRIM', KEYS[1], 0, ARGV[1] - 1)
         redis.call('PEXPIRE', KEYS[1], 2000)
         return 0",
    )
});

pub struct Shared {
    link: Arc<Link>,
    seal: Seal,
    quota_key: String,
}

struct Link {
    settings: Redis,
    client: redis::Client,
    connection: tokio::sync::Mutex<Option<MultiplexedConnection>>,
    failed: Mutex<Option<Instant>>,
}

impl Shared {
    pub fn new(settings: &Redis, tenant: &str, previous: Option<&Arc<Self>>) -> anyhow::Result<Arc<Self>> {
        let link = match previous.filter(|previous| previous.link.settings == *settings) {
            Some(previous) => Arc::clone(&previous.link),
            None => Arc::new(Link {
                settings: settings.clone(),
                client: redis::Client::open(settings.url.as_str())
                    .ok()
                    .context("redis.url: not a Redis URL")?,
                connection: Default::default(),
                failed: Mutex::default(),
            }),
        };
        let quota_key = name(QUOTA, &blake3::derive_key("airs-extproc v1 quota name", tenant.as_bytes()));
        Ok(Arc::new(Self { link, seal: Seal::new(tenant), quota_key }))
    }

    /// The genuine entry under each of these keys, and how long it still holds. The list may be short.
    pub async fn fetch(&self, keys: &[SharedKeys], mask_on_block: bool) -> Vec<Option<(Entry, Duration)>> {
        let mut command = redis::cmd("MGET");
        for keys in keys.iter().take(MOST_KEYS) {
            command.arg(name(VERDICTS, &keys.current));
            if let Some(key) = &keys.version_1 {
                command.arg(name(VERSION_1_VERDICTS, key));
            }
        }
        let values = self.link.run(|mut redis| async move { command.query_async(&mut redis).await }).await;
        let values: Vec<Option<Vec<u8>>> = values.unwrap_or_default();
        let (mut values, now) = (values.into_iter(), unix_time());
        let open = |keys: &SharedKeys| {
            let current =
                values.next().flatten().and_then(|value| self.seal.open(&keys.current, &value, now));
            let version_1 = keys.version_1.and_then(|key| {
                self.seal.open_version_1(&key, &values.next().flatten()?, now, mask_on_block)
            });
            current.or(version_1)
        };
        keys.iter().map(open).collect()
    }

    /// Writes in the background: no exchange waits for it.
    pub fn publish<'e>(&self, entries: impl Iterator<Item = (Key, &'e Entry)>, ttl: Duration) {
        let expires = unix_time() + ttl;
        let mut commands = redis::pipe();
        for (key, entry) in entries.take(MOST_KEYS) {
            let value = self.seal.close(&key, entry, expires);
            commands.pset_ex(name(VERDICTS, &key), value, milliseconds(ttl).max(1)).ignore();
        }
        let link = Arc::clone(&self.link);
        tokio::spawn(async move {
            link.run(|mut redis| async move { commands.exec_async(&mut redis).await }).await
        });
    }

    /// Takes one scan from the shared quota, or says how long to wait. Without Redis there is no wait.
    pub async fn take_turn(&self, rate: usize) -> Option<Duration> {
        let (burst, period) = burst(rate);
        let take = |mut redis| async move {
            TAKE_TURN
                .key(&self.quota_key)
                .arg(rate)
                .arg(burst)
                .arg(milliseconds(period))
                .invoke_async(&mut redis)
                .await
        };
        let wait: u64 = self.link.run(take).await?;
        (wait > 0).then(|| Duration::from_millis(wait.min(1000)))
    }
}

impl Link {
    async fn run<T, F>(&self, command: impl FnOnce(MultiplexedConnection) -> F) -> Option<T>
    where
        F: Future<Output = RedisResult<T>>,
    {
        match command(self.connect().await?).await {
            Ok(value) => {
                if self.failed.lock().take_if(|failed| failed.elapsed() >= REST).is_some() {
                    tracing::info!("Redis answers again");
                }
                Some(value)
            }
            Err(error) => {
                self.fail(&error);
                *self.connection.lock().await = None;
                None
            }
        }
    }

    async fn connect(&self) -> Option<MultiplexedConnection> {
        let mut connection = self.connection.lock().await;
        if self.failed.lock().is_some_and(|failed| failed.elapsed() < REST) {
            return None;
        }
        if connection.is_none() {
            let timeouts = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(CONNECT_TIMEOUT))
                .set_response_timeout(Some(COMMAND_TIMEOUT));
            let opened = self.client.get_multiplexed_async_connection_with_config(&timeouts).await;
            *connection = opened.inspect_err(|error| self.fail(error)).ok();
        }
        connection.clone()
    }

    fn fail(&self, error: &redis::RedisError) {
        metrics::redis_failed();
        if self.failed.lock().replace(Instant::now()).is_none() {
            tracing::warn!(%error, "Redis failed, so this replica uses its own cache and limit: check redis.url");
        }
    }
}

fn name(prefix: &str, hash: &Key) -> String {
    format!("{prefix}:{}", blake3::Hash::from(*hash))
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
