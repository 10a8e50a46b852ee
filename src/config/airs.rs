//! Settings of the AIRS client, its cache and Redis.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Fault, Secret};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Airs {
    /// The tenant's region. The default is `us`.
    pub region: Option<Region>,
    /// Instead of `region`: a base URL or the full scan URL. Plain http is for loopback only.
    pub endpoint: Option<String>,
    /// A file with the API key. Without it, PANW_AI_SEC_API_KEY or PANW_AI_SEC_API_TOKEN is read.
    pub api_key_file: Option<PathBuf>,
    /// A file with an OAuth token, instead of a key.
    pub api_token_file: Option<PathBuf>,
    /// PEM certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// The deadline of one scan, its retries and queueing included.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub timeout: Duration,
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub connect_timeout: Duration,
    pub retries: u32,
    /// The tenant's quota. 0 means no limit.
    pub requests_per_second: u32,
    pub breaker: Breaker,
    /// Read from the key file or the environment when the config is loaded.
    #[serde(skip)]
    pub credential: Option<Credential>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Region {
    Us,
    #[serde(alias = "de")]
    Eu,
    In,
    Sg,
    Jp,
    Au,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credential {
    Key(Secret),
    Token(Secret),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Breaker {
    /// Failed scans in a row that open the circuit. 0 turns the breaker off.
    pub failures: u32,
    /// How long scans fail at once before one is tried again.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub cooldown: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    /// How long a verdict is reused. `0s` turns the cache off.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub ttl: Duration,
    /// Whether the newest turn may be answered from the cache too, with no AIRS log entry of its own.
    pub newest_turn: bool,
    #[schemars(with = "String")]
    pub max_bytes: ByteSize,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Redis {
    pub url: String,
}

impl Default for Airs {
    fn default() -> Self {
        Self {
            region: None,
            endpoint: None,
            api_key_file: None,
            api_token_file: None,
            ca_file: None,
            timeout: Duration::from_secs(5),
            connect_timeout: Duration::from_secs(2),
            retries: 2,
            requests_per_second: 150,
            breaker: Breaker::default(),
            credential: None,
        }
    }
}

impl Default for Breaker {
    fn default() -> Self {
        Self { failures: 5, cooldown: Duration::from_secs(5) }
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self { ttl: Duration::from_secs(15 * 60), newest_turn: false, max_bytes: ByteSize::mib(32) }
    }
}

impl super::Config {
    /// What is wrong with `airs`, `cache` and `redis`.
    pub fn airs_faults(&self) -> Vec<Fault> {
        let both = self.airs.region.is_some() && self.airs.endpoint.is_some();
        both.then(|| Fault::new("airs.endpoint", "set either region or endpoint")).into_iter().collect()
    }
}
