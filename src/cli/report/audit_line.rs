//! The fields of an audit line that the report uses. Lines of older releases lack some, and newer ones have more.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
pub struct AuditLine {
    #[serde(with = "humantime_serde")]
    time: SystemTime,
    pub outcome: Outcome,
    pub mode: Mode,
    #[serde(default)]
    pub policy: String,
    #[serde(default)]
    pub code: String,
    #[serde(default)]
    pub user: String,
    pub prompt: Option<PhaseLine>,
    pub response: Option<PhaseLine>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PhaseLine {
    pub outcome: Option<Outcome>,
    pub detectors: Vec<String>,
    pub unscanned: Vec<String>,
    pub masked: BTreeMap<String, u32>,
    pub replaced: Vec<String>,
    pub scans: u32,
    pub billed_characters: u64,
    pub cache_hits: u32,
    pub wait_ms: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Exempt,
    Allowed,
    #[serde(rename = "masked", alias = "replaced")]
    Edited,
    Unscanned,
    Aborted,
    Refused,
    Blocked,
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Enforce,
    Monitor,
}

/// A line as Docker, journald, Google Cloud or a collector such as Vector stores it.
#[derive(Deserialize)]
struct Wrapper {
    #[serde(alias = "MESSAGE", alias = "message", alias = "jsonPayload", alias = "textPayload")]
    log: Value,
}

impl AuditLine {
    /// Skips what a log collector puts before the JSON, such as a time or a pod's name, or wraps around it.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let json = &line[memchr::memmem::find(line, b"{\"")?..];
        serde_json::from_slice(json).ok().or_else(|| Self::unwrap(json))
    }

    fn unwrap(json: &[u8]) -> Option<Self> {
        let Wrapper { log } = serde_json::from_slice(json).ok()?;
        match log {
            Value::String(line) => serde_json::from_str(&line).ok(),
            fields => serde_json::from_value(fields).ok(),
        }
    }

    /// When the exchange began, in seconds since 1970.
    pub fn second(&self) -> u64 {
        self.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }

    pub fn phases(&self) -> impl Iterator<Item = &PhaseLine> {
        self.prompt.iter().chain(&self.response)
    }
}
