//! The guard's parts, and how it meets the contract.

use std::sync::Arc;

use anyhow::Context;

use super::cache::Cache;
use super::cache_entry::Entry;
use super::cache_key::Subject;
use super::scan_run::{Ending, ScanRun};
use super::scanner::Scanner;
use super::shared::Shared;
use crate::config::{Config, Credential, Gate, Policy};
use crate::guards::contract::{Evidence, Guard, GuardInput, GuardResult, Outcomes};
use crate::json::{self, Leniency};
use crate::outcome::Edits;
use crate::refusal::{Code, Refusal};
use crate::segment::Kind;

const TOO_MUCH_TEXT: &str = "there is more text than can be judged within airs.timeout at \
    airs.requests_per_second; send less at once, or raise one of them";

pub struct AirsGuard {
    scanner: Scanner,
    /// Absent when `cache.ttl` is zero.
    cache: Option<Cache>,
    shared: Option<Arc<Shared>>,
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

    /// Notes a streamed answer, as the client got it, so that it is not scanned again as history.
    pub fn remember_answer(&self, policy: &Policy, text: &str) {
        if let Some(cache) = &self.cache
            && policy.scans(Kind::Response)
        {
            // When an answer that is JSON comes back, it is read without its spacing and escapes.
            let view = json::view(text.into(), Leniency::Strict);
            let subject = Subject { kind: Kind::Assistant, tool: &[], text: &view.text };
            cache.store(policy, vec![(subject, Entry::Allow(Edits::default()))]);
        }
    }

    /// Whether the quota is running short, so that streams should use their widest window.
    pub fn under_pressure(&self) -> bool {
        self.scanner.under_pressure()
    }

    /// Tries the credential and one profile. The error names the likely fix.
    pub async fn probe(&self, profile: &str) -> anyhow::Result<()> {
        Ok(self.scanner.probe(profile).await?)
    }

    pub(super) async fn run(&self, policy: &Policy, input: &GuardInput) -> (Ending, Evidence) {
        ScanRun::new(&self.scanner, self.cache.as_ref(), policy, input).run().await
    }
}

impl Guard for AirsGuard {
    async fn check(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        let (ending, evidence) = self.run(policy, input).await;
        let ruling = match (ending, policy.on_scanner_error) {
            (Ending::Judged(outcomes), _) => Ok(Outcomes::new(outcomes)),
            (Ending::Outage(by_segment), Gate::Allow) => {
                Ok(Outcomes { failed_open: true, ..Outcomes::new(by_segment) })
            }
            (Ending::Outage(_), Gate::Block) => Err(Code::ScannerUnavailable.into()),
            (Ending::TooMuchText, _) => Err(Refusal::because(Code::ScannerRejected, TOO_MUCH_TEXT)),
            (Ending::Refused(code), _) => Err(code.into()),
        };
        GuardResult { ruling, evidence }
    }
}

/// The guard is absent when no policy has a profile.
impl Guard for Option<AirsGuard> {
    async fn check(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        match (self, &policy.profile) {
            (_, None) => GuardResult::pass(),
            (Some(airs), Some(_)) => airs.check(policy, input).await,
            (None, Some(_)) => {
                GuardResult { ruling: Err(Code::ScannerRejected.into()), evidence: Evidence::default() }
            }
        }
    }
}
