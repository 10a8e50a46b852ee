//! Keeps scans within the tenant's quota, and shares it fairly when it runs short.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Mutex as Line;
use tokio::time::{Instant, sleep, timeout_at};

use super::failure::Cause;
use super::lock;
use super::shared::Shared;
use crate::telemetry::metrics;

const SECOND: Duration = Duration::from_secs(1);
/// AIRS may ask for minutes. One scan in this time finds out whether it still means it.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long the rate stays halved after a pause.
const RECOVERY: Duration = Duration::from_secs(2);

pub struct Limiter {
    /// Scans a second. Zero is no limit, but a 429 still pauses.
    pub rate: usize,
    state: Mutex<State>,
    /// First come, first served. An input has one place in it at a time, so inputs take turns.
    line: Line<()>,
    /// What inputs too large for one second have had. They leave a fifth of the quota to the rest.
    bulk: Line<Window>,
    /// Inquiries that have a place in line.
    in_line: AtomicUsize,
}

#[derive(Default)]
struct State {
    window: Window,
    paused_until: Option<Instant>,
    last_wait: Option<Instant>,
}

/// When the scans of the last second began.
#[derive(Default)]
struct Window(VecDeque<Instant>);

/// The scans of one input.
pub struct Party {
    bulk: bool,
    line: Line<()>,
}

#[derive(Debug, PartialEq)]
pub enum Turn {
    AtOnce,
    AfterWaiting,
}

impl Limiter {
    pub fn new(rate: usize) -> Self {
        Self {
            rate,
            state: Mutex::default(),
            line: Line::default(),
            bulk: Line::default(),
            in_line: 0.into(),
        }
    }

    /// `None` if so many scans could not all begin within `patience`, even with the quota to themselves.
    pub fn party(&self, scans: usize, patience: Duration) -> Option<Party> {
        let bulk = self.rate > 0 && scans > self.rate;
        let possible = !bulk || scans <= self.bulk_rate().saturating_mul(seconds_begun(patience));
        possible.then(|| Party { bulk, line: Line::default() })
    }

    pub async fn turn(
        &self,
        party: &Party,
        shared: Option<&Shared>,
        give_up: Instant,
    ) -> Result<Turn, Cause> {
        if !party.bulk && self.in_line.load(Relaxed) == 0 && self.take(shared).await.is_ok() {
            return Ok(Turn::AtOnce);
        }
        let began = Instant::now();
        let _gauge = Queued::new();
        let waited = timeout_at(give_up, Box::pin(self.queue(party, shared, give_up))).await;
        if waited.is_ok_and(|served| served) {
            Ok(Turn::AfterWaiting)
        } else if lock(&self.state).paused_until.is_some_and(|until| until + RECOVERY > began) {
            Err(Cause::RateLimited)
        } else {
            Err(Cause::QueueFull)
        }
    }

    /// AIRS answered 429.
    pub fn pause(&self, wait: Duration) {
        let until = Instant::now() + wait.min(LONGEST_PAUSE);
        let mut state = lock(&self.state);
        state.paused_until = state.paused_until.max(Some(until));
    }

    pub fn under_pressure(&self) -> bool {
        let now = Instant::now();
        let mut state = lock(&self.state);
        self.in_line.load(Relaxed) > 0
            || state.last_wait.max(state.paused_until).is_some_and(|at| now < at + RECOVERY)
            || (self.rate > 0 && state.window.wait(now, self.bulk_rate()).is_some())
    }

    async fn queue(&self, party: &Party, shared: Option<&Shared>, give_up: Instant) -> bool {
        let _first_of_party = party.line.lock().await;
        let mut bulk = if party.bulk { Some(self.bulk.lock().await) } else { None };
        while let Some(wait) = bulk.as_mut().and_then(|bulk| bulk.wait(Instant::now(), self.bulk_rate())) {
            sleep(wait).await;
        }
        let (_place, ahead) = QueueSlot::new(&self.in_line);
        let patience = give_up.saturating_duration_since(Instant::now());
        let too_long = self.rate > 0 && ahead >= self.rate.saturating_mul(seconds_begun(patience));
        if too_long || lock(&self.state).paused_until.is_some_and(|until| until > give_up) {
            return false;
        }
        let _first = self.line.lock().await;
        while let Err(wait) = self.take(shared).await {
            lock(&self.state).last_wait = Some(Instant::now());
            sleep(wait).await;
        }
        if let Some(bulk) = &mut bulk {
            bulk.0.push_back(Instant::now());
        }
        true
    }

    /// Takes one scan from the quota, or says how long until there may be one.
    async fn take(&self, shared: Option<&Shared>) -> Result<(), Duration> {
        let taken = self.take_locally()?;
        let Some(shared) = shared.filter(|_| self.rate > 0) else { return Ok(()) };
        let Some(wait) = Box::pin(shared.take_turn(self.rate)).await else { return Ok(()) };
        let window = &mut lock(&self.state).window.0;
        if let Some(unused) = window.iter().rposition(|&at| at == taken) {
            window.remove(unused);
        }
        Err(wait)
    }

    fn take_locally(&self) -> Result<Instant, Duration> {
        let mut state = lock(&self.state);
        let now = Instant::now();
        let rate = match state.paused_until {
            Some(until) if now < until => return Err(until - now),
            Some(until) if now < until + RECOVERY => self.rate.div_ceil(2),
            _ => self.rate,
        };
        if rate > 0 {
            state.window.wait(now, rate).map_or(Ok(()), Err)?;
            state.window.0.push_back(now);
        }
        Ok(now)
    }

    fn bulk_rate(&self) -> usize {
        self.rate - self.rate / 5
    }
}

impl Window {
    /// How long until fewer than `rate` scans lie within the last second.
    fn wait(&mut self, now: Instant, rate: usize) -> Option<Duration> {
        while self.0.pop_front_if(|&mut began| began + SECOND <= now).is_some() {}
        self.0.get(self.0.len().checked_sub(rate)?).map(|&began| began + SECOND - now)
    }
}

fn seconds_begun(time: Duration) -> usize {
    usize::try_from(time.as_secs()).unwrap_or(usize::MAX).saturating_add(1)
}

struct QueueSlot<'a>(&'a AtomicUsize);

impl<'a> QueueSlot<'a> {
    fn new(count: &'a AtomicUsize) -> (Self, usize) {
        (Self(count), count.fetch_add(1, Relaxed))
    }
}

impl Drop for QueueSlot<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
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
mod tests {
    use futures_util::future::join_all;
    use tokio::join;

    use super::*;

    const PATIENCE: Duration = Duration::from_millis(3750);

    /// The second in which each of an input's scans began.
    async fn input(limiter: &Limiter, scans: usize) -> Vec<Result<u64, Cause>> {
        let began = Instant::now();
        let party = limiter.party(scans, PATIENCE).unwrap();
        let scan =
            async || limiter.turn(&party, None, began + PATIENCE).await.map(|_| began.elapsed().as_secs());
        join_all((0..scans).map(|_| scan())).await
    }

    #[tokio::test(start_paused = true)]
    async fn no_second_has_more_than_the_rate_and_the_queue_is_bounded() {
        let limiter = Limiter::new(2);
        let turns = join_all((0..12).map(|_| input(&limiter, 1))).await.concat();
        assert_eq!(turns[..8], [0, 0, 1, 1, 2, 2, 3, 3].map(Ok));
        assert_eq!(turns[8..], [Err(Cause::QueueFull); 4]);
        assert_eq!(limiter.in_line.load(Relaxed), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_huge_inquiry_leaves_room_for_small_ones() {
        let limiter = Limiter::new(10);
        let small = async {
            sleep(Duration::from_millis(100)).await;
            input(&limiter, 2).await
        };
        let (huge, small) = join!(input(&limiter, 32), small);
        assert_eq!(small, [Ok(0), Ok(0)]);
        assert!(huge.iter().all(Result::is_ok), "{huge:?}");
        assert!(limiter.party(33, PATIENCE).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn waiting_inquiries_take_turns() {
        let limiter = Limiter::new(4);
        input(&limiter, 4).await;
        let (first, second, third) = join!(input(&limiter, 4), input(&limiter, 4), input(&limiter, 1));
        assert_eq!((first[0], second[0], third[0]), (Ok(1), Ok(1), Ok(1)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_429_pauses_then_halves_the_rate() {
        let limiter = Limiter::new(4);
        assert!(!limiter.under_pressure());
        limiter.pause(SECOND);
        assert!(limiter.under_pressure());
        assert_eq!(input(&limiter, 4).await, [1, 1, 2, 2].map(Ok));
        sleep(RECOVERY * 2).await;
        assert!(!limiter.under_pressure());
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_past_the_deadline_fails_at_once_even_with_no_limit() {
        let limiter = Limiter::new(0);
        limiter.pause(Duration::from_secs(120));
        let began = Instant::now();
        assert_eq!(input(&limiter, 1).await, [Err(Cause::RateLimited)]);
        assert_eq!(began.elapsed(), Duration::ZERO);
    }
}
