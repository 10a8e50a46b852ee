//! The Prisma AIRS guard.
//!
//! A `scan_run` takes an input through the `cache`, has `plan` turn the rest into scans, sends them
//! through the `scanner` (limiter, breaker, client) and maps each `verdict` back to the segments.

mod breaker;
mod cache;
mod client;
mod failure;
mod in_flight;
mod limiter;
mod pacer;
mod plan;
mod request;
mod scan_run;
mod scan_text;
mod scanner;
mod shared;
mod split;
mod tool_json;
mod verdict;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Context;

use super::contract::{Evidence, Guard, GuardInput, GuardResult, Outcomes};
use crate::config::{Config, Credential, Gate, Policy};
use crate::outcome::{Edits, Outcome};
use crate::refusal::Code;
use crate::segment::{Kind, Mask};
use cache::Cache;
use scan_run::ScanRun;
use scanner::Scanner;
use shared::Shared;
pub use verdict::gravity;

pub struct AirsGuard {
    scanner: Scanner,
    /// Absent when `cache.ttl` is zero.
    cache: Option<Cache>,
    shared: Option<Arc<Shared>>,
}

/// What AIRS says of an input. Masks go by segment; a shorter list means that the rest have none.
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Clean(Vec<Mask>),
    /// Some scan got no verdict. These are the masks of the others.
    Unavailable(Vec<Mask>),
    /// AIRS answered a 4xx other than 429, or is healthy and was sent more than it can judge in time.
    Rejected,
    Blocked,
}

impl AirsGuard {
    pub fn new(config: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        // reqwest and redis both take the process's default. An error means that there is one already.
        let _ = crate::crypto::crypto_provider().install_default();

        let url = config.airs.scan_url().map_err(anyhow::Error::msg).context("airs.endpoint")?;
        let credential = config.airs.credential.as_ref();
        let credential = credential.context("no AIRS key: set airs.api_key_file or PANW_AI_SEC_API_KEY")?;
        let (Credential::Key(secret) | Credential::Token(secret)) = credential;
        let tenant = format!("{url}\n{}", secret.expose());

        let kept = previous.and_then(|guard| guard.shared.as_ref());
        let shared = config.redis.as_ref().map(|redis| Shared::new(redis, &tenant, kept)).transpose()?;
        let kept = previous.and_then(|guard| guard.cache.as_ref());
        let cache =
            (!config.cache.ttl.is_zero()).then(|| Cache::new(config.cache, &tenant, shared.clone(), kept));
        let kept = previous.map(|guard| &guard.scanner);
        let scanner = Scanner::new(&config.airs, url, credential, shared.clone(), kept)?;
        Ok(Self { scanner, cache, shared })
    }

    /// Dropping the future cancels its scans.
    pub async fn judge(&self, policy: &Policy, input: &GuardInput) -> (Finding, Evidence) {
        ScanRun::new(self, policy, input).run().await
    }

    /// Notes a streamed answer, as the client got it, so that it is not scanned again as history.
    pub fn remember_answer(&self, policy: &Policy, text: &str) {
        if let Some(cache) = self.cache.as_ref().filter(|_| policy.scans(Kind::Response)) {
            cache.store(vec![(cache.key(policy, Kind::Assistant, text), Mask::new())]);
        }
    }

    /// Whether scans are queueing for the quota, so that streams should use their widest window.
    pub fn under_pressure(&self) -> bool {
        self.scanner.under_pressure()
    }

    /// Tries the credential and one profile. The error names the likely fix.
    pub async fn probe(&self, profile: &str) -> anyhow::Result<()> {
        Ok(self.scanner.probe(profile).await?)
    }
}

/// The guard is absent when no policy has a profile.
impl Guard for Option<AirsGuard> {
    async fn check(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        let (finding, evidence) = match (self, &policy.profile) {
            (_, None) => return GuardResult::pass(),
            (Some(airs), Some(_)) => airs.judge(policy, input).await,
            (None, Some(_)) => (Finding::Rejected, Evidence::default()),
        };
        let outcomes = |masks: Vec<Mask>| {
            Outcomes::new(masks.into_iter().map(|mask| Outcome::of(Edits::unlabelled(mask, false))).collect())
        };
        let ruling = match finding {
            Finding::Clean(masks) => Ok(outcomes(masks)),
            Finding::Blocked => Err(input.phase.blocked().into()),
            Finding::Rejected => Err(Code::ScannerRejected.into()),
            Finding::Unavailable(masks) => match policy.on_scanner_error {
                Gate::Allow => Ok(Outcomes { failed_open: true, ..outcomes(masks) }),
                Gate::Block => Err(Code::ScannerUnavailable.into()),
            },
        };
        GuardResult { ruling, evidence }
    }
}

/// The profile that judges this kind of text.
fn profile_for(policy: &Policy, kind: Kind) -> &str {
    let own = match kind {
        Kind::Response => &policy.response_profile,
        Kind::ToolDefinition | Kind::ToolCall | Kind::ToolResult => &policy.tool_profile,
        Kind::System | Kind::User | Kind::Assistant | Kind::Other => &None,
    };
    own.as_deref().or(policy.profile.as_deref()).unwrap_or_default()
}

/// Every lock here guards state that is whole between statements, so a panic elsewhere need not spread.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests;
