//! Gets one scan its verdict within one deadline: quota, retries, the breaker, metrics and the log.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::breaker::{Admission, Breaker};
use super::client::Client;
use super::failure::{Cause, Failure, FailureLog};
use super::limiter::{Limiter, Party, Turn};
use super::lock;
use super::plan::{Content, MOST_SCANS, Scan};
use super::request::ScanMetadata;
use super::scan_text::{Piece, ScanText};
use super::shared::Shared;
use super::verdict::Verdict;
use crate::config::{Airs, Credential};
use crate::guards::Caller;
use crate::telemetry::metrics;

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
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

/// Scans that run side by side.
pub struct Batch<'a> {
    scanner: &'a Scanner,
    origin: &'a ScanMetadata<'a>,
    bill: &'a Bill,
    party: Party,
    pub heavy: bool,
    _admission: Admission<'a>,
}

/// What an input has cost, cancelled calls included.
#[derive(Default)]
pub struct Bill {
    pub calls: AtomicU32,
    pub characters: AtomicU64,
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

    /// Admits all of these scans or none.
    pub fn batch<'a>(
        &'a self,
        scans: &[Scan],
        origin: &'a ScanMetadata,
        bill: &'a Bill,
    ) -> Result<Batch<'a>, Cause> {
        let refuse = |cause: Cause| {
            metrics::scan_not_sent(cause.as_str());
            self.report(cause, scans.first().map_or("", |scan| scan.profile));
            cause
        };
        let party = self.limiter.party(scans.len(), self.patience()).filter(|_| scans.len() <= MOST_SCANS);
        let party = party.ok_or_else(|| refuse(Cause::TooMuchText))?;
        let _admission = self.breaker.admit().ok_or_else(|| refuse(Cause::CircuitOpen))?;
        let bytes: usize = scans.iter().flat_map(Scan::texts).map(str::len).sum();
        let heavy = bytes > HEAVY_BYTES || scans.len() > HEAVY_SCANS;
        Ok(Batch { scanner: self, origin, bill, party, heavy, _admission })
    }

    pub fn under_pressure(&self) -> bool {
        self.limiter.under_pressure()
    }

    /// Whether any scan has had a full verdict since then.
    pub fn healthy_since(&self, then: Instant) -> bool {
        lock(&self.last_verdict).is_some_and(|verdict| verdict >= then)
    }

    /// Sends a few harmless words, so that `healthy_since` has something to go by.
    pub async fn check_health(&self, profile: &str, origin: &ScanMetadata<'_>, bill: &Bill) {
        let scans = [greeting(profile)];
        if let Ok(batch) = self.batch(&scans, origin, bill) {
            let _ = batch.scan_within(&scans[0], self.timeout / 2).await;
        }
    }

    pub async fn probe(&self, profile: &str) -> Result<(), Failure> {
        let body = ScanMetadata::new("airs-extproc", &Caller::default()).body(&greeting(profile));
        let verdict = self.call(body, 0, Instant::now() + self.timeout).await?;
        if verdict.degraded() { Err(Cause::Degraded.into()) } else { Ok(()) }
    }

    pub fn report(&self, failure: impl Into<Failure>, profile: &str) {
        self.log.report(&failure.into(), profile);
    }

    /// How long a scan may queue. The rest of its deadline is kept for AIRS.
    fn patience(&self) -> Duration {
        self.timeout - self.timeout / 4
    }

    async fn call(&self, body: Bytes, characters: u64, deadline: Instant) -> Result<Verdict, Failure> {
        let mut meter = Meter { began: Instant::now(), characters, error: None };
        let reply = timeout_at(deadline, self.client.send(body)).await.unwrap_or(Err(Cause::Timeout.into()));
        match &reply {
            Ok(verdict) if verdict.degraded() => meter.error = Some(Cause::Degraded),
            Ok(_) => *lock(&self.last_verdict) = Some(Instant::now()),
            Err(failure) => (meter.error, meter.characters) = (Some(failure.cause), 0),
        }
        if !meter.error.is_some_and(Cause::is_outage) {
            self.breaker.answered();
        }
        reply
    }
}

impl Batch<'_> {
    pub async fn scan(&self, scan: &Scan<'_>) -> Result<Verdict, Cause> {
        self.scan_within(scan, self.scanner.timeout).await
    }

    async fn scan_within(&self, scan: &Scan<'_>, timeout: Duration) -> Result<Verdict, Cause> {
        let began = Instant::now();
        self.attempts(scan, began, timeout).await.map_err(|failure| {
            let cause = failure.cause;
            if cause.is_outage() && !self.heavy {
                self.scanner.breaker.failed(began);
            }
            self.scanner.report(failure, scan.profile);
            cause
        })
    }

    async fn attempts(&self, scan: &Scan<'_>, began: Instant, timeout: Duration) -> Result<Verdict, Failure> {
        let Self { scanner, bill, .. } = self;
        let give_up = began + scanner.patience().min(timeout);
        let characters = scan.texts().map(|text| text.chars().count() as u64).sum();
        let mut retries = 0;
        loop {
            let turn = scanner.limiter.turn(&self.party, scanner.shared.as_deref(), give_up).await;
            let turn = turn.inspect_err(|cause| metrics::scan_not_sent(cause.as_str()))?;
            bill.calls.fetch_add(1, Relaxed);
            bill.characters.fetch_add(characters, Relaxed);
            let failure = match scanner.call(self.origin.body(scan), characters, began + timeout).await {
                Ok(verdict) => return Ok(verdict),
                Err(failure) => failure,
            };
            bill.characters.fetch_sub(characters, Relaxed);
            let wait = failure.retry_after.unwrap_or_default() + backoff(retries);
            match failure.cause {
                Cause::RateLimited => scanner.limiter.pause(failure.retry_after.unwrap_or(wait)),
                // The queue used up the time, not AIRS.
                Cause::Timeout if turn == Turn::AfterWaiting && scanner.healthy_since(began) => {
                    return Err(Cause::QueueFull.into());
                }
                _ => {}
            }
            if !failure.cause.is_worth_retrying()
                || retries >= scanner.retries
                || Instant::now() + wait > give_up
            {
                return Err(failure);
            }
            retries += 1;
            sleep(wait).await;
        }
    }
}

/// Between half and all of a time that doubles with each retry.
fn backoff(retries: u32) -> Duration {
    (FIRST_BACKOFF * (1 << retries.min(5))).mul_f64(0.5 + fastrand::f64() / 2.0)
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
