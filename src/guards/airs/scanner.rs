//! Gets one scan its verdict within one deadline: quota, retries, the breaker, metrics and the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::breaker::{Admission, Breaker};
use super::client::Client;
use super::failure::{Cause, Failure, FailureLog};
use super::limiter::{Limiter, Ticket, Turn};
use super::request::ScanMetadata;
use super::scan::{Content, MOST_SCANS, Scan};
use super::scan_text::{Piece, ScanText};
use super::shared::Shared;
use super::verdict::Verdict;
use crate::config::{Airs, Credential};
use crate::guards::contract::Caller;
use crate::telemetry::metrics;

/// With its jitter, each wait is between once and twice its base, and the base doubles with each retry.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_millis(1600))
    .with_jitter();
/// Past either, an input's failure may be its own doing and says nothing of AIRS's health.
const HEAVY_BYTES: usize = 32 << 10;
const HEAVY_SCANS: usize = 24;

pub struct Scanner {
    client: Client,
    limiter: Arc<Limiter>,
    breaker: Arc<Breaker>,
    shared: Option<Arc<Shared>>,
    log: FailureLog,
    last_verdict: Mutex<Option<Instant>>,
    pub timeout: Duration,
    retries: u32,
}

/// On whose behalf scans are sent, and what they have cost so far, cancelled calls included.
pub struct Account<'a> {
    metadata: ScanMetadata<'a>,
    caller: &'a Caller,
    pub scans: AtomicU32,
    pub billed_characters: AtomicU64,
}

/// Scans that run side by side.
pub struct Batch<'a> {
    scanner: &'a Scanner,
    account: &'a Account<'a>,
    ticket: Ticket,
    pub is_heavy: bool,
    _admission: Admission<'a>,
}

impl<'a> Account<'a> {
    pub fn new(app_name: &'a str, caller: &'a Caller) -> Self {
        let metadata = ScanMetadata::new(app_name, caller);
        Self { metadata, caller, scans: 0.into(), billed_characters: 0.into() }
    }
}

impl Scanner {
    pub fn new(
        airs: &Airs,
        url: Url,
        credential: &Credential,
        shared: Option<Arc<Shared>>,
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let previous = previous.filter(|previous| *previous.client.url() == url);
        let client = Client::new(airs, url, credential, previous.map(|previous| &previous.client))?;
        let rate = airs.requests_per_second as usize;
        let limiter = previous.map(|previous| &previous.limiter).filter(|limiter| limiter.rate == rate);
        let breaker = previous.map(|previous| &previous.breaker).filter(|kept| kept.settings == airs.breaker);
        Ok(Self {
            client,
            limiter: limiter.cloned().unwrap_or_else(|| Arc::new(Limiter::new(rate))),
            breaker: breaker.cloned().unwrap_or_else(|| Arc::new(Breaker::new(airs.breaker))),
            shared,
            log: FailureLog::default(),
            last_verdict: Mutex::default(),
            timeout: airs.timeout,
            retries: airs.retries,
        })
    }

    /// Whether so many scans could all begin in time, if they had the quota to themselves.
    pub fn has_room_for(&self, scans: usize) -> bool {
        scans <= MOST_SCANS && self.limiter.has_room_for(scans, patience(self.timeout))
    }

    /// Admits all of these scans or none.
    pub fn batch<'a>(&'a self, scans: &[Scan], account: &'a Account) -> Result<Batch<'a>, Cause> {
        let refuse = |cause: Cause| {
            metrics::scan_not_sent(cause.as_str());
            self.report(cause, scans.first().map_or("", |scan| scan.profile));
            cause
        };
        if !self.has_room_for(scans.len()) {
            return Err(refuse(Cause::TooMuchText));
        }
        let _admission = self.breaker.admit().ok_or_else(|| refuse(Cause::CircuitOpen))?;
        let bytes: usize = scans.iter().flat_map(Scan::texts).map(str::len).sum();
        let is_heavy = bytes > HEAVY_BYTES || scans.len() > HEAVY_SCANS;
        Ok(Batch {
            scanner: self,
            account,
            ticket: Ticket::new(account.caller.client()),
            is_heavy,
            _admission,
        })
    }

    pub fn under_pressure(&self) -> bool {
        self.limiter.under_pressure()
    }

    /// Whether any scan has had a full verdict since then.
    pub fn healthy_since(&self, then: Instant) -> bool {
        self.last_verdict.lock().is_some_and(|verdict| verdict >= then)
    }

    /// Sends a few harmless words, so that `healthy_since` has something to go by.
    pub async fn check_health(&self, profile: &str, account: &Account<'_>) {
        let scans = [greeting(profile)];
        if let Ok(batch) = self.batch(&scans, account) {
            let _ = batch.scan(&scans[0], self.timeout / 2).await;
        }
    }

    pub async fn probe(&self, profile: &str) -> Result<(), Failure> {
        let body = ScanMetadata::new("airs-extproc", &Caller::default()).body(&greeting(profile));
        let verdict = self.call(body, 0, Instant::now() + self.timeout).await?;
        if verdict.is_degraded() { Err(Cause::Degraded.into()) } else { Ok(()) }
    }

    pub fn report(&self, failure: impl Into<Failure>, profile: &str) {
        self.log.report(&failure.into(), profile);
    }

    async fn call(&self, body: Bytes, characters: u64, deadline: Instant) -> Result<Verdict, Failure> {
        let mut meter = Meter { began: Instant::now(), characters, error: None };
        let reply = timeout_at(deadline, self.client.send(body)).await.unwrap_or(Err(Cause::Timeout.into()));
        match &reply {
            Ok(verdict) if verdict.is_degraded() => meter.error = Some(Cause::Degraded),
            Ok(_) => *self.last_verdict.lock() = Some(Instant::now()),
            Err(failure) => (meter.error, meter.characters) = (Some(failure.cause), 0),
        }
        if !meter.error.is_some_and(Cause::is_outage) {
            self.breaker.answered();
        }
        reply
    }
}

impl Batch<'_> {
    pub async fn scan(&self, scan: &Scan<'_>, timeout: Duration) -> Result<Verdict, Cause> {
        let began = Instant::now();
        let verdict = (|| self.attempt(scan, began, timeout))
            .retry(BACKOFF.with_max_times(self.scanner.retries as usize))
            .sleep(sleep)
            .when(|failure| failure.cause.is_worth_retrying())
            .adjust(|failure, backoff| {
                // After a 429 it is the limiter that holds the scan back, along with all others.
                let asked = match failure.cause {
                    Cause::RateLimited => Duration::ZERO,
                    _ => failure.retry_after.unwrap_or_default(),
                };
                let wait = backoff? + asked;
                if began.elapsed() + wait <= patience(timeout) { Some(wait) } else { None }
            })
            .await;
        verdict.map_err(|failure| {
            let cause = failure.cause;
            if cause.is_outage() && !self.is_heavy {
                self.scanner.breaker.failed(began);
            }
            self.scanner.report(failure, scan.profile);
            cause
        })
    }

    async fn attempt(&self, scan: &Scan<'_>, began: Instant, timeout: Duration) -> Result<Verdict, Failure> {
        let Self { scanner, account, ticket, .. } = self;
        let turn = scanner.limiter.turn(ticket, scanner.shared.as_deref(), began + patience(timeout)).await;
        let turn = turn.inspect_err(|cause| metrics::scan_not_sent(cause.as_str()))?;

        let characters = scan.texts().map(|text| text.chars().count() as u64).sum();
        account.scans.fetch_add(1, Relaxed);
        account.billed_characters.fetch_add(characters, Relaxed);
        let reply = scanner.call(account.metadata.body(scan), characters, began + timeout).await;
        match &reply {
            Err(Failure { cause: Cause::RateLimited, retry_after, .. }) => {
                scanner.limiter.pause(turn, *retry_after);
            }
            _ if turn == Turn::Probe => scanner.limiter.resume(),
            _ => {}
        }
        let Err(failure) = reply else { return reply };
        account.billed_characters.fetch_sub(characters, Relaxed);
        if failure.cause == Cause::Timeout && turn == Turn::AfterLongWait && scanner.healthy_since(began) {
            // The queue used up the time, not AIRS.
            return Err(Cause::QueueFull.into());
        }
        Err(failure)
    }
}

/// How long a scan may queue. The rest of its time is kept for AIRS.
fn patience(timeout: Duration) -> Duration {
    timeout - timeout / 4
}

fn greeting(profile: &str) -> Scan<'_> {
    let mut scan_text = ScanText::default();
    scan_text.glue("Good morning.");
    Scan { profile, content: Content::Prompt(Piece::whole(scan_text)) }
}

/// Records a call when it ends. One that is cancelled has been sent, and is billed, all the same.
struct Meter {
    began: Instant,
    characters: u64,
    error: Option<Cause>,
}

impl Drop for Meter {
    fn drop(&mut self) {
        metrics::scan_sent(self.began.elapsed(), self.characters, self.error.map(Cause::as_str));
    }
}
