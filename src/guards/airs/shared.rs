//! What replicas share through Redis: verdicts and the quota. Redis is neither trusted nor relied on.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisResult, Script};
use tokio::time::Instant;

use super::cache::Key;
use super::lock;
use crate::config::Redis;
use crate::segment::Mask;
use crate::telemetry::metrics;

/// The version covers the keys, the values and the script's list.
const PREFIX: &str = "airs-extproc:v1";
const CONNECT_TIMEOUT: Duration = Duration::from_millis(750);
const COMMAND_TIMEOUT: Duration = Duration::from_millis(250);
/// How long Redis is left alone after a failure.
const REST: Duration = Duration::from_secs(2);
/// The most keys in one command, so that a flood of tiny messages can't make it time out.
const MOST_KEYS: usize = 4096;

/// Keeps the start times of the last second's scans, by Redis's clock. Returns the milliseconds to wait.
static TAKE_TURN: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
         local now = time[1] * 1000 + math.floor(time[2] / 1000)
         local oldest = tonumber(redis.call('LINDEX', KEYS[1], ARGV[1] - 1))
         if oldest and oldest <= now and now - oldest < 1000 then return oldest + 1000 - now end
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

/// Signs values with a secret that only holders of the AIRS credential have.
struct Seal([u8; 32]);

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
        let derive = |purpose| blake3::derive_key(purpose, tenant.as_bytes());
        let quota_key = name("quota", &derive("airs-extproc v1 quota name"));
        Ok(Arc::new(Self { link, seal: Seal(derive("airs-extproc v1 cache values")), quota_key }))
    }

    /// The mask of each key that has a genuine entry, and how long it still holds. The list may be short.
    pub async fn fetch(&self, keys: &[Key]) -> Vec<Option<(Mask, Duration)>> {
        let mut command = redis::cmd("MGET");
        for key in keys.iter().take(MOST_KEYS) {
            command.arg(name("verdict", key));
        }
        let values = self.link.run(|mut redis| async move { command.query_async(&mut redis).await }).await;
        let values: Vec<Option<Vec<u8>>> = values.unwrap_or_default();
        let now = unix_time();
        keys.iter().zip(values).map(|(key, value)| self.seal.open(key, &value?, now)).collect()
    }

    /// Writes in the background: no exchange waits for it.
    pub fn publish(&self, verdicts: &[(Key, Mask)], ttl: Duration) {
        let expires = unix_time() + ttl;
        let mut commands = redis::pipe();
        for (key, mask) in verdicts.iter().take(MOST_KEYS) {
            let value = self.seal.close(key, mask, expires);
            commands.pset_ex(name("verdict", key), value, milliseconds(ttl).max(1)).ignore();
        }
        let link = Arc::clone(&self.link);
        tokio::spawn(async move {
            link.run(|mut redis| async move { commands.exec_async(&mut redis).await }).await
        });
    }

    /// Takes one scan from the shared quota, or says how long to wait. Without Redis there is no wait.
    pub async fn take_turn(&self, rate: usize) -> Option<Duration> {
        let take = |mut redis| async move {
            TAKE_TURN.key(&self.quota_key).arg(rate).invoke_async(&mut redis).await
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
                if lock(&self.failed).take_if(|failed| failed.elapsed() >= REST).is_some() {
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
        if lock(&self.failed).is_some_and(|failed| failed.elapsed() < REST) {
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
        if lock(&self.failed).replace(Instant::now()).is_none() {
            tracing::warn!(%error, "Redis failed, so this replica uses its own cache and limit: check redis.url");
        }
    }
}

impl Seal {
    /// A value is its expiry and the mask's borders, as 64-bit numbers, then a MAC over the key and those.
    fn close(&self, key: &Key, mask: &Mask, expires: Duration) -> Vec<u8> {
        let borders = mask.iter().flat_map(|range| [range.start as u64, range.end as u64]);
        let numbers = [milliseconds(expires)].into_iter().chain(borders);
        let mut value: Vec<u8> = numbers.flat_map(u64::to_be_bytes).collect();
        value.extend(self.mac(key, &value).as_bytes());
        value
    }

    fn open(&self, key: &Key, value: &[u8], now: Duration) -> Option<(Mask, Duration)> {
        let (content, mac) = value.split_last_chunk::<32>()?;
        // blake3 compares in constant time.
        if self.mac(key, content) != *mac {
            return None;
        }
        let (expires, borders) = content.as_chunks::<8>().0.split_first()?;
        let time_left = Duration::from_millis(u64::from_be_bytes(*expires)).checked_sub(now)?;
        let border = |bytes| u64::from_be_bytes(bytes) as usize;
        let mask = borders.as_chunks::<2>().0.iter().map(|&[start, end]| border(start)..border(end));
        Some((mask.collect(), time_left))
    }

    fn mac(&self, key: &Key, content: &[u8]) -> blake3::Hash {
        blake3::Hasher::new_keyed(&self.0).update(key).update(content).finalize()
    }
}

fn name(kind: &str, hash: &[u8; 32]) -> String {
    format!("{PREFIX}:{kind}:{}", blake3::Hash::from(*hash))
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_under_its_key_and_secret_and_in_time() {
        let (seal, key, mask, at) = (Seal([1; 32]), [2; 32], vec![3..9, 12..20], Duration::from_secs);
        let value = seal.close(&key, &mask, at(100));
        assert_eq!(seal.open(&key, &value, at(40)), Some((mask, at(60))));

        assert_eq!(seal.open(&key, &value, at(101)), None);
        assert_eq!(seal.open(&[3; 32], &value, at(40)), None);
        assert_eq!(Seal([9; 32]).open(&key, &value, at(40)), None);
        for position in 0..value.len() {
            let mut changed = value.clone();
            changed[position] ^= 1;
            assert_eq!(seal.open(&key, &changed, at(40)), None);
            assert_eq!(seal.open(&key, &value[..position], at(40)), None);
        }
    }
}
