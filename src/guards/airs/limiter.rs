//! The queue for the tenant's quota. Clients take turns in it, and so do the inputs of one client.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::failure::Cause;
use super::quota::{Quota, RECOVERY, Slot, burst};
use super::shared::Shared;
use crate::telemetry::metrics;

/// Spreading a burst makes scans wait a little. A wait longer than this means that the quota is short.
const LONG_WAIT: Duration = Duration::from_millis(500);

/// First come, first served, as tokio's mutex is.
type Line = tokio::sync::Mutex<()>;

/// A scan waits in three lines: its input's, its client's and the common one. Only the first of a line has a place
/// in the next, so a client that sends a flood makes only itself wait.
pub struct Limiter {
    /// Scans a second. Zero is no limit, but a 429 still pauses.
    pub rate: usize,
    quota: Mutex<Quota>,
    common_line: Line,
    /// The lines of the clients that are waiting.
    client_lines: Mutex<HashMap<ClientId, ClientLine>>,
    pause_changed: Notify,
    last_long_wait: Mutex<Option<Instant>>,
}

/// What `Caller::client` returns.
type ClientId = u64;

#[derive(Default)]
struct ClientLine {
    line: Arc<Line>,
    inputs: usize,
}

/// What the scans of one input queue with.
pub struct Ticket {
    client: ClientId,
    line: Line,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Turn {
    Soon,
    AfterLongWait,
    /// The limiter must be told how this scan ends: with `pause` or with `resume`.
    Probe,
}

impl Ticket {
    pub fn new(client: ClientId) -> Self {
        Self { client, line: Line::default() }
    }
}

impl Limiter {
    pub fn new(rate: usize) -> Self {
        Self {
            rate,
            quota: Mutex::new(Quota::new(rate)),
            common_line: Line::default(),
            client_lines: Mutex::default(),
            pause_changed: Notify::new(),
            last_long_wait: Mutex::default(),
        }
    }

    /// Whether so many scans could all begin within `patience`, if they had the quota to themselves.
    pub fn has_room_for(&self, scans: usize, patience: Duration) -> bool {
        let after_first_burst = scans.saturating_sub(burst(self.rate).0);
        self.rate == 0 || after_first_burst as f64 <= self.rate as f64 * patience.as_secs_f64()
    }

    pub async fn turn(
        &self,
        ticket: &Ticket,
        shared: Option<&Shared>,
        give_up: Instant,
    ) -> Result<Turn, Cause> {
        let began = Instant::now();
        let nobody_waits = self.client_lines.lock().is_empty();
        if nobody_waits && let Ok(turn) = self.take(shared).await {
            return Ok(turn);
        }
        let _gauge = Queued::new();
        let turn = timeout_at(give_up, Box::pin(self.queue(ticket, shared, give_up))).await.ok().flatten();
        let is_long_wait = began.elapsed() > LONG_WAIT;
        if is_long_wait {
            *self.last_long_wait.lock() = Some(Instant::now());
        }
        match turn {
            Some(Turn::Soon) if is_long_wait => Ok(Turn::AfterLongWait),
            Some(turn) => Ok(turn),
            None if self.quota.lock().was_paused_since(began) => Err(Cause::RateLimited),
            None => Err(Cause::QueueFull),
        }
    }

    /// AIRS answered 429 to the scan that had this turn.
    pub fn pause(&self, turn: Turn, asked: Option<Duration>) {
        self.quota.lock().pause(Instant::now(), asked, turn == Turn::Probe);
        self.pause_changed.notify_one();
    }

    /// A probe has ended with anything but a 429.
    pub fn resume(&self) {
        self.quota.lock().resume(Instant::now());
        self.pause_changed.notify_one();
    }

    pub fn under_pressure(&self) -> bool {
        let now = Instant::now();
        let had_long_wait = self.last_long_wait.lock().is_some_and(|at| now < at + RECOVERY);
        let quota = self.quota.lock();
        had_long_wait || quota.was_paused_since(now) || quota.is_nearly_used(now)
    }

    /// `None` if so many are ahead that the turn can't come in time.
    async fn queue(&self, ticket: &Ticket, shared: Option<&Shared>, give_up: Instant) -> Option<Turn> {
        let _first_of_input = ticket.line.lock().await;
        let place = Place::new(self, ticket.client);
        if !self.has_room_for(place.ahead + 1, give_up.saturating_duration_since(Instant::now())) {
            return None;
        }
        let _first_of_client = place.line.lock().await;
        let _first = self.common_line.lock().await;
        loop {
            match self.take(shared).await {
                Ok(turn) => return Some(turn),
                Err(wait) => drop(timeout(wait, self.pause_changed.notified()).await),
            }
        }
    }

    /// Takes one scan from the quota, or says how long until there may be one.
    async fn take(&self, shared: Option<&Shared>) -> Result<Turn, Duration> {
        let Slot::At(taken) = self.quota.lock().take(Instant::now())? else { return Ok(Turn::Probe) };
        if let Some(shared) = shared
            && self.rate > 0
            && let Some(wait) = Box::pin(shared.take_turn(self.rate)).await
        {
            self.quota.lock().give_back(taken);
            return Err(wait);
        }
        Ok(Turn::Soon)
    }
}

/// An input's place in its client's line.
struct Place<'a> {
    limiter: &'a Limiter,
    client: ClientId,
    line: Arc<Line>,
    /// At least so many scans come first: the client's own, and one of each other client.
    ahead: usize,
}

impl<'a> Place<'a> {
    fn new(limiter: &'a Limiter, client: ClientId) -> Self {
        let mut lines = limiter.client_lines.lock();
        let own = lines.entry(client).or_default();
        let (line, own_inputs) = (Arc::clone(&own.line), own.inputs);
        own.inputs += 1;
        Self { limiter, client, line, ahead: own_inputs + lines.len() - 1 }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lines = self.limiter.client_lines.lock();
        match lines.get_mut(&self.client) {
            Some(own) if own.inputs > 1 => own.inputs -= 1,
            _ => drop(lines.remove(&self.client)),
        }
    }
}

/// Counts a waiting scan in the metrics for as long as it lives.
struct Queued;

impl Queued {
    fn new() -> Self {
        metrics::add_queued_scans(1);
        Self
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        metrics::add_queued_scans(-1);
    }
}

#[cfg(test)]
mod tests;
