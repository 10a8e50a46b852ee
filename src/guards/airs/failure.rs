//! Why a scan got no verdict, and what the operator can do about it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// An outage fails every scan alike, so each cause is logged once in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    Connection,
    Timeout,
    RateLimited,
    ServerError,
    Malformed,
    Degraded,
    CircuitOpen,
    /// Our own queue for the quota had no room or no time left, though AIRS is healthy.
    QueueFull,
    /// One input needs more than AIRS can judge within the deadline.
    TooMuchText,
    Unauthorized,
    Rejected,
}

#[derive(Debug, thiserror::Error)]
#[error("{advice}")]
pub struct Failure {
    pub cause: Cause,
    /// Our own words. AIRS's could quote the scanned text.
    pub advice: Cow<'static, str>,
    pub retry_after: Option<Duration>,
}

/// When each cause was last logged, and how often it has come up since.
#[derive(Default)]
pub struct FailureLog(Mutex<HashMap<Cause, (Instant, u64)>>);

impl Cause {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connection => "connection",
            Self::Timeout => "timeout",
            Self::RateLimited => "rate_limited",
            Self::ServerError => "server_error",
            Self::Malformed => "malformed",
            Self::Degraded => "degraded",
            Self::CircuitOpen => "circuit_open",
            Self::QueueFull => "queue_full",
            Self::TooMuchText => "too_much_text",
            Self::Unauthorized => "unauthorized",
            Self::Rejected => "rejected",
        }
    }

    pub fn is_worth_retrying(self) -> bool {
        matches!(self, Self::Connection | Self::RateLimited | Self::ServerError)
    }

    /// Whether AIRS refused to judge the scan, which a caller could have provoked.
    pub fn is_rejection(self) -> bool {
        matches!(self, Self::Rejected | Self::Unauthorized)
    }

    /// Whether it is a sign that AIRS is down, as opposed to an answer that a caller could provoke.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::Connection | Self::Timeout | Self::ServerError | Self::Malformed)
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Connection => {
                "no connection to AIRS: check airs.region or airs.endpoint, HTTPS_PROXY and airs.ca_file"
            }
            Self::Timeout => "AIRS gave no verdict within airs.timeout: check the network, or raise it",
            Self::RateLimited => {
                "AIRS answered 429: the tenant's quota is spent. Lower airs.requests_per_second, \
                 or set redis.url so that replicas share it"
            }
            Self::ServerError => "AIRS has an error of its own: check its status page if this lasts",
            Self::Malformed => {
                "the reply is not an AIRS verdict: check airs.endpoint and any proxy on the way"
            }
            Self::Degraded => {
                "a detector in AIRS failed or ran out of time: check the profile's latency setting if this lasts"
            }
            Self::CircuitOpen => {
                "AIRS keeps failing, so scans fail at once until airs.breaker.cooldown is over"
            }
            Self::QueueFull => {
                "more scans are waiting than airs.requests_per_second lets through within airs.timeout: \
                 raise it if the tenant's quota allows"
            }
            Self::TooMuchText => {
                "one body has more text or URLs than AIRS can judge within airs.timeout: \
                 raise it, or airs.requests_per_second"
            }
            Self::Unauthorized => {
                "AIRS refused the credential: the API key or token is wrong or expired \
                 (a token lasts 24 hours by default), or belongs to another region than airs.region"
            }
            Self::Rejected => "AIRS refused the scan: check that the profile exists, and airs.endpoint",
        }
    }
}

impl Failure {
    pub fn with_detail(cause: Cause, detail: impl std::fmt::Display) -> Self {
        Self { advice: format!("{} ({detail})", cause.advice()).into(), ..cause.into() }
    }
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self { cause, advice: cause.advice().into(), retry_after: None }
    }
}

impl FailureLog {
    pub fn report(&self, failure: &Failure, profile: &str) {
        if let Some(not_logged) = self.due(failure.cause) {
            tracing::warn!(cause = failure.cause.as_str(), profile, not_logged, "{failure}");
        }
    }

    fn due(&self, cause: Cause) -> Option<u64> {
        let now = Instant::now();
        let mut causes = self.0.lock();
        match causes.get_mut(&cause) {
            Some((logged, since)) if now < *logged + LOG_INTERVAL => {
                *since += 1;
                None
            }
            _ => Some(causes.insert(cause, (now, 0)).map_or(0, |(_, since)| since)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_cause_is_logged_once_in_a_while_with_what_was_left_out() {
        let log = FailureLog::default();
        let due =
            [Cause::Timeout, Cause::Timeout, Cause::Rejected, Cause::Timeout].map(|cause| log.due(cause));
        assert_eq!(due, [Some(0), None, Some(0), None]);
        tokio::time::advance(LOG_INTERVAL).await;
        assert_eq!(log.due(Cause::Timeout), Some(2));
    }
}
