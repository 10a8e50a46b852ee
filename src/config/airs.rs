//! Settings of the AIRS client, its cache and Redis.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Url};

use super::checks::Findings;
use super::{Fault, Secret};

const SCAN_PATH: &str = "/v1/scan/sync/request";
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);
const MOST_RETRIES: u32 = 10;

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
#[schemars(extend("enum" = ["us", "eu", "de", "in", "sg", "jp", "au"]))]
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

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Redis {
    /// `redis://` or, with TLS, `rediss://`. It may hold a user name and a password.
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

impl std::fmt::Debug for Redis {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The URL may hold a password.
        formatter.debug_struct("Redis").finish_non_exhaustive()
    }
}

impl Region {
    fn base_url(self) -> String {
        let suffix = match self {
            Self::Us => "",
            Self::Eu => "-de",
            Self::In => "-in",
            Self::Sg => "-sg",
            Self::Jp => "-jp",
            Self::Au => "-au",
        };
        format!("https://service{suffix}.api.aisecurity.paloaltonetworks.com")
    }
}

impl Airs {
    /// Where scans go. The error never quotes the endpoint, which could hold a password.
    pub fn scan_url(&self) -> Result<Url, &'static str> {
        let base = self.endpoint.clone().unwrap_or_else(|| self.region.unwrap_or(Region::Us).base_url());
        let mut url = Url::parse(&base).map_err(|_| "not a URL such as https://host")?;
        match url.scheme() {
            "https" => {}
            "http" if is_loopback(&url) => {}
            "http" => {
                return Err(
                    "plain http would expose the key and the prompts: use https, or a loopback address",
                );
            }
            _ => return Err("must begin with https://"),
        }
        if !url.username().is_empty() || url.password().is_some() || url.query().or(url.fragment()).is_some()
        {
            return Err("must have no user name, password, query or fragment");
        }
        let path = url.path().trim_end_matches('/');
        url.set_path(&format!("{}{SCAN_PATH}", path.strip_suffix(SCAN_PATH).unwrap_or(path)));
        Ok(url)
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

impl super::Config {
    /// What is wrong with `airs`, `cache` and `redis`.
    pub fn airs_faults(&self) -> Vec<Fault> {
        let Self { airs, cache, redis, .. } = self;
        let mut faults =
            Vec::from_iter(airs.scan_url().err().map(|problem| Fault::new("airs.endpoint", problem)));
        let mut findings = Findings::under("", &mut faults);
        findings.fault_if(
            airs.region.is_some() && airs.endpoint.is_some(),
            "airs.endpoint",
            "set either region or endpoint",
        );
        let both_files = airs.api_key_file.is_some() && airs.api_token_file.is_some();
        findings.fault_if(both_files, "airs.api_token_file", "set either api_key_file or api_token_file");
        for (place, wait) in [
            ("airs.timeout", airs.timeout),
            ("airs.connect_timeout", airs.connect_timeout),
            ("airs.breaker.cooldown", airs.breaker.cooldown),
        ] {
            findings.fault_if(
                wait.is_zero() || wait > LONGEST_WAIT,
                place,
                "must be more than 0s and at most 1h",
            );
        }
        findings.fault_if(airs.retries > MOST_RETRIES, "airs.retries", "must be at most 10");
        findings.fault_if(cache.ttl > LONGEST_TTL, "cache.ttl", "must be at most 30 days");
        findings.fault_if(
            !cache.ttl.is_zero() && cache.max_bytes < ByteSize::kib(1),
            "cache.max_bytes",
            "must be at least 1KiB; `ttl: 0s` turns the cache off",
        );
        findings.fault_if(
            redis.as_ref().is_some_and(|redis| redis::Client::open(redis.url.as_str()).is_err()),
            "redis.url",
            "not a Redis URL such as redis://host:6379 or rediss://user:password@host",
        );
        faults
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn scan_url(yaml: &str) -> Result<String, &'static str> {
        serde_yaml_ng::from_str::<Airs>(yaml).unwrap().scan_url().map(String::from)
    }

    #[test]
    fn a_region_a_base_url_or_the_full_url_names_the_endpoint() {
        for (yaml, base) in [
            ("{}", "https://service.api.aisecurity.paloaltonetworks.com"),
            ("region: eu", "https://service-de.api.aisecurity.paloaltonetworks.com"),
            ("endpoint: https://proxy.example/airs/", "https://proxy.example/airs"),
            ("endpoint: http://[::1]:81/v1/scan/sync/request", "http://[::1]:81"),
        ] {
            assert_eq!(scan_url(yaml), Ok(format!("{base}{SCAN_PATH}")));
        }
        for endpoint in ["http://airs.example", "http://127.0.0.1.example", "https://a:b@host", "host:443"] {
            assert!(scan_url(&format!("endpoint: {endpoint}")).is_err(), "{endpoint}");
        }
    }

    #[test]
    fn faults_name_their_place_and_show_no_password() {
        let yaml =
            "{airs: {timeout: 0s, retries: 99}, cache: {ttl: 9y}, redis: {url: 'http://:hunter2@host'}}";
        let config: Config = serde_yaml_ng::from_str(yaml).unwrap();
        let faults = config.airs_faults();
        let places: Vec<_> = faults.iter().map(|fault| fault.place.as_str()).collect();
        assert_eq!(places, ["airs.timeout", "airs.retries", "cache.ttl", "redis.url"]);
        assert!(!format!("{config:?} {faults:?}").contains("hunter2"));
    }
}
