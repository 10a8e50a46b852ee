//! Says when the next scan may begin: evenly spread within the rate, and only as a probe after a 429.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// AIRS may ask for minutes. One scan in this time finds out whether it still means it.
const LONGEST_PAUSE: Duration = SECOND;
/// How long the rate stays halved after a pause.
pub const RECOVERY: Duration = Duration::from_secs(2);

pub struct Quota {
    /// Scans a second. Zero is no limit, but a 429 still pauses.
    rate: usize,
    /// When the scans of the last second began, oldest first.
    began: VecDeque<Instant>,
    pause: Option<Pause>,
    resumed: Option<Instant>,
}

/// AIRS has answered 429, and no probe has got through since.
struct Pause {
    next_probe: Instant,
    /// The least time from one refused probe to the next, which doubles.
    interval: Duration,
}

/// A scan's share of the quota.
#[derive(Debug, PartialEq)]
pub enum Slot {
    At(Instant),
    /// The one scan that finds out whether a pause can end.
    Probe,
}

/// How many scans may begin at once, and the time for which that uses up the quota. AIRS throttles bursts.
pub fn burst(rate: usize) -> (usize, Duration) {
    let scans = rate.div_ceil(10);
    (scans, SECOND.mul_f64(scans as f64 / rate.max(1) as f64))
}

impl Quota {
    pub fn new(rate: usize) -> Self {
        Self { rate, began: VecDeque::new(), pause: None, resumed: None }
    }

    /// Takes a slot, or says how long until there may be one.
    pub fn take(&mut self, now: Instant) -> Result<Slot, Duration> {
        if let Some(pause) = &mut self.pause {
            if now < pause.next_probe {
                return Err(pause.next_probe - now);
            }
            // If this probe is cancelled or hangs, another one takes over.
            pause.next_probe = now + LONGEST_PAUSE;
            return Ok(Slot::Probe);
        }
        if self.rate == 0 {
            return Ok(Slot::At(now));
        }
        let rate = if self.was_paused_since(now) { self.rate.div_ceil(2) } else { self.rate };
        let (burst, period) = burst(rate);
        while self.began.pop_front_if(|&mut began| began + SECOND <= now).is_some() {}
        let wait = self.wait(now, burst, period).max(self.wait(now, rate, SECOND));
        if !wait.is_zero() {
            return Err(wait);
        }
        self.began.push_back(now);
        Ok(Slot::At(now))
    }

    /// Returns a slot that was not used.
    pub fn give_back(&mut self, taken: Instant) {
        if let Some(unused) = self.began.iter().rposition(|&began| began == taken) {
            self.began.remove(unused);
        }
    }

    /// AIRS answered 429, and perhaps said how long to wait.
    pub fn pause(&mut self, now: Instant, asked: Option<Duration>, was_probe: bool) {
        let pause = self.pause.get_or_insert(Pause { next_probe: now, interval: SHORTEST_PAUSE });
        if was_probe {
            *pause = Pause { next_probe: now, interval: (pause.interval * 2).min(LONGEST_PAUSE) };
        }
        let wait = asked.unwrap_or(pause.interval).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        pause.next_probe = pause.next_probe.max(now + wait);
    }

    pub fn resume(&mut self, now: Instant) {
        (self.pause, self.resumed) = (None, Some(now));
    }

    /// Whether a pause, or the recovery from one, has lasted until then or longer.
    pub fn was_paused_since(&self, then: Instant) -> bool {
        self.pause.is_some() || self.resumed.is_some_and(|resumed| then < resumed + RECOVERY)
    }

    /// Whether four fifths of the last second's quota are used.
    pub fn is_nearly_used(&self, now: Instant) -> bool {
        self.rate > 0 && !self.wait(now, self.rate - self.rate / 5, SECOND).is_zero()
    }

    /// How long until fewer than `most` scans lie within the last `period`.
    fn wait(&self, now: Instant, most: usize, period: Duration) -> Duration {
        let oldest = self.began.iter().nth_back(most - 1);
        oldest.map_or(Duration::ZERO, |&began| (began + period).saturating_duration_since(now))
    }
}
